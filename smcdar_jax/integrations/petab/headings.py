"""The format's headings, however they are typed. One that is nearly right is never ignored."""

import difflib
import re
import unicodedata

_OF_BOTH = {
    "parameter": "parameterId parameterName lowerBound upperBound nominalValue estimate "
    "parameterScale initializationPriorType initializationPriorParameters",
    "observable": "observableId observableName observableFormula noiseFormula noiseDistribution",
    "measurement": "observableId time measurement observableParameters noiseParameters datasetId "
    "replicateId modelId",
    "condition": "conditionId conditionName",
    "experiment": "experimentId time conditionId",
    "mapping": "petabEntityId modelEntityId name",
}
_OF_ONE = {
    (1, "parameter"): "objectivePriorType objectivePriorParameters",
    (1, "observable"): "observableTransformation",
    (1, "measurement"): "simulationConditionId preequilibrationConditionId",
    (2, "parameter"): "priorDistribution priorParameters",
    (2, "observable"): "observablePlaceholders noisePlaceholders",
    (2, "measurement"): "experimentId",
    (2, "condition"): "targetId targetValue",
}
_WITHOUT_EFFECT = re.compile(r".*[nN]ame|initialization.*|(dataset|replicate|model)Id")
# A heading with one of these stems is short for that column, or is the other version's word for it.
_STEMS = {
    "observableTransformation": "transf|^(observable)?scale$",
    "noiseDistribution": "distr|noise(dist|model|type|$)",
    "preequilibrationConditionId": "pre?eq|equilib",
    "objectivePriorType": "prior(type|dist|$)",
    "objectivePriorParameters": "priorpar",
    "priorDistribution": "prior(type|dist|$)",
    "priorParameters": "priorpar",
    "experimentId": "^exp(eriment)?(id)?$|(simulation|equilibration)condition",
}


def standard_names(headings: list[str], kind: str, version: int) -> list[str]:
    """The `headings` of a table of this `kind` and `version`, as the format spells its own."""
    known = _known(kind, version)
    return [known.get(_letters(heading), heading) for heading in headings]


def mistake(heading: str, filled: set[str], kind: str, version: int) -> str | None:
    """Why a column with this `heading` cannot be left out, if it cannot.

    `filled` are the headings that have values under them, in a table of this `kind` and `version`.
    """
    known, letters = _known(kind, version), _letters(heading)
    if letters in known or (kind, version) == ("condition", 1):  # its others are the model's names
        return None
    if (kind, version) == ("observable", 2) and re.search("transf", letters):
        return (
            f"version 2 has no column {heading!r}. Give noiseDistribution a value such as "
            "log-normal, and remove it."
        )
    if kind == "measurement" and letters in ("observabletransformation", "noisedistribution"):
        return f"the column {heading!r} has no effect here. Move it to the observable table."
    meant = [known[each] for each in difflib.get_close_matches(letters, known, 1, cutoff=0.8)]
    if meant and _WITHOUT_EFFECT.fullmatch(meant[0]):
        return None
    meant += [name for name in known.values() if re.search(_STEMS.get(name, "^$"), letters or "?")]
    for name in meant:
        if name not in filled:
            return (
                f"the column {heading!r} would be left out, but it looks like {name}. Call it "
                "that, or else give it a name that is unlike the format's."
            )
    return None


def left_out(headings: set[str], kind: str, version: int) -> set[str]:
    """Those that are not the format's."""
    is_open = (kind, version) == ("condition", 1)
    return set() if is_open else headings - {*_known(kind, version).values(), ""}


def _known(kind: str, version: int) -> dict[str, str]:
    names = f"{_OF_BOTH[kind]} {_OF_ONE.get((version, kind), '')}".split()
    return {_letters(name): name for name in names}


def _letters(heading: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", heading).casefold()))
