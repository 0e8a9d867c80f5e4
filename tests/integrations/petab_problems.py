"""A small made-up PEtab problem, whose solution is known: A turns into B at the rate k."""

import numpy as np

_MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
SBML = f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"><model id="m">
<listOfCompartments><compartment id="cell" size="2" constant="true"/></listOfCompartments>
<listOfSpecies>
<species id="A" compartment="cell" hasOnlySubstanceUnits="false" boundaryCondition="false"
 constant="false"/>
<species id="B" compartment="cell" initialAmount="1" hasOnlySubstanceUnits="false"
 boundaryCondition="false" constant="false"/>
</listOfSpecies>
<listOfParameters>
<parameter id="k" value="1" constant="true"/><parameter id="dose" value="1" constant="true"/>
<parameter id="gain" value="1" constant="true"/><parameter id="seen" constant="false"/>
</listOfParameters>
<listOfInitialAssignments><initialAssignment symbol="A">
{_MATH.format("<apply><times/><cn>3</cn><ci>dose</ci></apply>")}
</initialAssignment></listOfInitialAssignments>
<listOfRules><assignmentRule variable="seen">
{_MATH.format("<apply><times/><ci>gain</ci><ci>B</ci></apply>")}
</assignmentRule></listOfRules>
<listOfReactions><reaction id="decay" reversible="false" fast="false">
<listOfReactants><speciesReference species="A" stoichiometry="1" constant="true"/></listOfReactants>
<listOfProducts><speciesReference species="B" stoichiometry="1" constant="true"/></listOfProducts>
<kineticLaw>{_MATH.format("<apply><times/><ci>cell</ci><ci>k</ci><ci>A</ci></apply>")}</kineticLaw>
</reaction></listOfReactions>
</model></sbml>"""

MEASUREMENTS = [  # observable, condition, time, value
    ("a", "low", 0.5, 2.2),
    ("a", "low", 2.0, 0.9),
    ("a", "high", 1.0, 3.1),
    ("b", "low", 1.0, 3.5),
    ("b", "high", np.inf, 13.4),
    ("b", "again", 1.0, 8.6),
]
_V1_CONDITIONS = {"low": ",low", "high": ",high", "again": "low,refill"}
FILES = {
    1: {
        "problem.yaml": "format_version: 1\nparameter_file: parameters.tsv\nproblems:\n"
        "- {sbml_files: [model.xml], condition_files: [conditions.tsv],\n"
        "   measurement_files: [measurements.tsv], observable_files: [observables.tsv]}",
        "parameters.tsv": "parameterId,parameterScale,lowerBound,upperBound,nominalValue,estimate\n"
        "k,log10,0.01,100,0.6,1\ngain,lin,1,3,2,1\nsd,log10,0.05,1,0.2,1\nbig,lin,0,9,2,0",
        "conditions.tsv": "conditionId,dose,A\nlow,1,\nhigh,big,NaN\nrefill,1,1.5",
        "observables.tsv": "observableId,observableFormula,noiseFormula,observableTransformation,"
        "noiseDistribution\na,A,noiseParameter1_a,log,normal\nb,seen**1,0.5,lin,laplace",
        "measurements.tsv": "observableId,preequilibrationConditionId,simulationConditionId,time,"
        "measurement,noiseParameters\n"
        + "\n".join(
            f"{o},{_V1_CONDITIONS[c]},{t},{y},{'sd' * (o == 'a')}" for o, c, t, y in MEASUREMENTS
        ),
    },
    2: {
        "problem.yaml": "format_version: 2.0.0\nparameter_files: [parameters.tsv]\n"
        "model_files: {m: {location: model.xml, language: sbml}}\n"
        "condition_files: [conditions.tsv]\nexperiment_files: [experiments.tsv]\n"
        "measurement_files: [measurements.tsv]\nobservable_files: [observables.tsv]",
        "parameters.tsv": "parameterId,lowerBound,upperBound,nominalValue,estimate,"
        "priorDistribution,priorParameters\n"
        "k,0.01,100,0.6,true,log-uniform,0.01;100\ngain,1,3,2,true,,\n"
        "sd,0.05,1,0.2,true,log-uniform,0.05;1\n"
        "big,,,2,false,,",
        "conditions.tsv": "conditionId,targetId,targetValue\ndouble,dose,big\nrefill,A,A + 1.5",
        "experiments.tsv": (
            "experimentId,time,conditionId\nlow,0,\nhigh,0,double\nagain,-inf,\nagain,0,refill"
        ),
        "observables.tsv": "observableId,observableFormula,noiseFormula,noisePlaceholders,"
        "noiseDistribution\na,A,level,level,log-normal\nb,seen,0.5,,laplace",
        "measurements.tsv": "observableId,experimentId,time,measurement,noiseParameters\n"
        + "\n".join(f"{o},{c},{t},{y},{'sd' * (o == 'a')}" for o, c, t, y in MEASUREMENTS),
    },
}


def written(folder, version=1, change=None, encode=str.encode):
    """`change` is a file's name, some of its text, and what replaces that."""
    for name, text in (FILES[version] | {"model.xml": SBML}).items():
        if change and name == change[0]:
            assert change[1] in text
            text = text.replace(*change[1:], 1)
        is_table = name.endswith(".tsv")
        (folder / name).write_bytes(encode(text.replace(",", "\t")) if is_table else text.encode())
    return folder / "problem.yaml"


def simulations(k, gain):
    """For each measurement, on the last axis."""
    first = {"low": (3, 0.5), "high": (6, 0.5), "again": (1.5, 3.5)}
    found = []
    for observable, condition, time, _ in MEASUREMENTS:
        a, b = first[condition]
        left = a * np.exp(-k * time)
        found.append(left + 0 * gain if observable == "a" else gain * (a + b - left))
    return np.stack(found, axis=-1)
