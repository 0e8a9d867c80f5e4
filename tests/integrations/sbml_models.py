"""Small SBML models from formulas in text, as PEtab problems of version 1."""

import libsbml
import numpy as np

from smcdar_jax.integrations.petab import Problem


def _set(element, **attributes):
    for name, value in attributes.items():
        value = libsbml.parseL3Formula(value) if name == "Math" else value
        getattr(element, f"set{name}")(value)
    return element


def event(
    trigger, *, fires_at_start=False, delay=None, priority=None, late=False, lapses=False, **changes
):
    def add(model):
        made = _set(model.createEvent(), UseValuesFromTriggerTime=not late)
        _set(
            made.createTrigger(),
            Math=trigger,
            InitialValue=not fires_at_start,
            Persistent=not lapses,
        )
        if delay:
            _set(made.createDelay(), Math=delay)
        if priority:
            _set(made.createPriority(), Math=priority)
        for name, formula in changes.items():
            _set(made.createEventAssignment(), Variable=name, Math=formula)

    return add


def flow(source, target, rate, **local):
    def add(model):
        made = _set(model.createReaction(), Id=f"v{model.getNumReactions()}", Reversible=False)
        for name, part in ((source, made.createReactant), (target, made.createProduct)):
            if name:
                _set(part(), Species=name, Stoichiometry=1, Constant=True)
        law = _set(made.createKineticLaw(), Math=f"cell * ({rate})")
        for name, value in local.items():
            _set(law.createLocalParameter(), Id=name, Value=value)

    return add


def rule(name, formula, is_rate=False):
    def add(model):
        made = model.createRateRule() if is_rate else model.createAssignmentRule()
        _set(made, Variable=name, Math=formula)

    return add


def problem(
    folder,
    parts,
    times,
    values=(),
    *,
    observed="A",
    noise=0.1,
    data=None,
    estimated="k,0.01,10,0.5",
    conditions="conditionId\nmain",
    before="",
    **tolerances,
):
    """The species are A and B. `values` adds parameters, and changes first values."""
    values = {"cell": 1.0, "A": 0.0, "B": 0.0, "k": 1.0} | dict(values)
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    _set(model.createCompartment(), Id="cell", Size=values.pop("cell"), Constant=False)
    flags = {"Constant": False, "BoundaryCondition": False, "HasOnlySubstanceUnits": False}
    for name in "AB":
        first = values.pop(name)
        _set(
            model.createSpecies(), Id=name, Compartment="cell", InitialConcentration=first, **flags
        )
    for name, value in values.items():
        _set(model.createParameter(), Id=name, Value=value, Constant=False)
    for add in parts:
        add(model)
    libsbml.writeSBMLToFile(document, str(folder / "m.xml"))
    data = np.ones(len(times)) if data is None else data
    tables = {
        "p": "parameterId,lowerBound,upperBound,nominalValue,parameterScale,estimate\n"
        + "".join(f"{row},lin,1\n" for row in estimated.split()),
        "o": f"observableId,observableFormula,noiseFormula\ny,{observed},{noise}",
        "c": conditions,
        "d": "observableId,preequilibrationConditionId,simulationConditionId,time,measurement\n"
        + "".join(f"y,{before},main,{t},{y}\n" for t, y in zip(times, data, strict=True)),
    }
    for name, text in tables.items():
        (folder / f"{name}.tsv").write_text(text.replace(",", "\t"))
    (folder / "p.yaml").write_text(
        "format_version: 1\nparameter_file: p.tsv\nproblems:\n- {sbml_files: [m.xml], "
        "condition_files: [c.tsv], observable_files: [o.tsv], measurement_files: [d.tsv]}"
    )
    return Problem(folder / "p.yaml", **tolerances)


def course(found, **point):
    point = found.nominal | point
    return found.misfit.predictions(point, found.simulator(point), np)[0]
