"""A PEtab problem's files are read as they were meant, or refused with the cause."""

import shutil

import pytest

from smcdar_jax.errors import InputError
from smcdar_jax.integrations.petab.tables import read_files
from tests.integrations.petab_problems import FILES, MEASUREMENTS, written

LISTED = "measurement_files: [measurements.tsv]"


def cells(path):
    return {kind: [row.cells for row in rows] for kind, rows in read_files(path).tables.items()}


def with_column(folder, version, name, heading, values, delimiter="\t"):
    """The problem, with one more column in this table. The last of the values fills the rest."""
    path, lines = written(folder, version), FILES[version][name].split("\n")
    column = [heading, *values, *values[-1:] * len(lines)]
    rows = [
        f"{a.replace(',', delimiter)}{delimiter}{b}" for a, b in zip(lines, column, strict=False)
    ]
    (folder / name).write_text("\n".join(rows), encoding="utf-8")
    return path


@pytest.mark.parametrize("delimiter", "\t,;")
@pytest.mark.parametrize(
    ("notes", "line"),
    [
        (["", '"outlier?', ""], 3),
        (["x", '"', '"', ""], 3),
        (['"', "", "", '"', ""], 2),
        (['"odd', '"good" one', ""], 2),
        (["", "", "", "", "", '"last'], 7),
    ],
)
def test_a_stray_quote_is_named(tmp_path, notes, line, delimiter):
    with pytest.raises(InputError, match=f"measurements.tsv, line {line} opens a quote"):
        read_files(with_column(tmp_path, 1, "measurements.tsv", "notes", notes, delimiter))


def test_notes_may_have_quotes_and_several_lines(tmp_path):
    notes = ['"two\nlines"', 'a 5" dish', '"so-called" outlier', ""]
    rows = read_files(with_column(tmp_path, 1, "measurements.tsv", "notes", notes)).tables
    assert [row.number("measurement") for row in rows["measurement"]] == [
        m[3] for m in MEASUREMENTS
    ]
    assert [row.line for row in rows["measurement"]] == [2, 4, 5, 6, 7, 8]


@pytest.mark.parametrize(
    ("name", "heading", "typed"),
    [
        ("observables.tsv", "observableTransformation", "observable transformation"),
        ("observables.tsv", "noiseDistribution", "noise_distribution"),
        ("observables.tsv", "noiseDistribution", "noise\u200bDistribution\u00a0"),
        ("measurements.tsv", "preequilibrationConditionId", "Pre-equilibration condition ID"),
        ("conditions.tsv", "conditionId", "Condition Id"),
    ],
)
def test_a_heading_in_words_is_the_formats(tmp_path, name, heading, typed):
    clean = cells(written(tmp_path))
    assert cells(written(tmp_path, 1, (name, heading, typed))) == clean


@pytest.mark.parametrize(
    ("version", "name", "heading", "typed"),
    [
        (1, "observables.tsv", "noiseDistribution", "noiseDistrbution"),
        (1, "observables.tsv", "noiseDistribution", "distribution"),
        (1, "observables.tsv", "observableTransformation", "obs. transform"),
        (1, "measurements.tsv", "preequilibrationConditionId", "preeqCondition"),
        (2, "parameters.tsv", "priorDistribution", "objectivePriorType"),
        (2, "experiments.tsv", "conditionId", "condition"),
        (2, "measurements.tsv", "experimentId", "simulationConditionId"),
    ],
)
def test_a_misspelt_heading_is_refused_by_name(tmp_path, version, name, heading, typed):
    with pytest.raises(InputError, match=f"{name}, line 1: .*{typed!r} .* looks like {heading}"):
        read_files(written(tmp_path, version, (name, heading, typed)))


@pytest.mark.parametrize(
    ("version", "name", "heading", "cause"),
    [
        (1, "parameters.tsv", "priorDistribution", "looks like objectivePriorType"),
        (2, "observables.tsv", "observableTransformation", "version 2 has no column"),
        (1, "measurements.tsv", "noiseDistribution", "Move it to the observable table"),
        (1, "observables.tsv", "noise distribution", "noiseDistribution stands twice"),
    ],
)
def test_a_column_that_would_have_no_effect_is_refused(tmp_path, version, name, heading, cause):
    with pytest.raises(InputError, match=cause):
        read_files(with_column(tmp_path, version, name, heading, ["log"]))


def test_experiments_need_the_column_of_their_conditions(tmp_path):
    with pytest.raises(InputError, match="conditionId is not among the columns"):
        read_files(written(tmp_path, 2, ("experiments.tsv", "conditionId", "treatment")))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("name", "headings"),
    [
        (
            "measurements.tsv",
            "notes datasetId replicateId experimentName measurementUnit condition",
        ),
        ("parameters.tsv", "parameterName scale priority initializationPriorType priorSource"),
        ("observables.tsv", "observableName observableUnit description"),
    ],
)
def test_other_columns_are_allowed(tmp_path, version, name, headings):
    for heading in headings.split():
        tables = cells(with_column(tmp_path, version, name, heading, ["x"]))
        assert tables[name.removesuffix("s.tsv")][0][heading] == "x"


@pytest.mark.parametrize(
    ("heading", "end"),
    [
        (",,", ",,"),
        (",,", ","),
        (",notes", ","),
        (",notes", ""),
        (",replicateId", ","),
        (",by", ""),
    ],
)
def test_a_decimal_comma_between_commas_is_refused(tmp_path, heading, end):
    path = written(tmp_path, 2)
    text = f"observableId,experimentId,time,measurement{heading}\n" + "".join(
        f"b,low,{time},{value}{end}\n" for time, value in enumerate([3, 1.7, 1.2])
    )
    (tmp_path / "measurements.tsv").write_text(text)
    assert [row["measurement"] for row in cells(path)["measurement"]] == ["3", "1.7", "1.2"]
    (tmp_path / "measurements.tsv").write_text(text.replace("1.7", "1,7"))
    with pytest.raises(InputError, match=r"line 3: .*decimal comma"):
        read_files(path)


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_that_is_listed_twice_counts_once(tmp_path, version):
    clean = cells(written(tmp_path, version))
    (tmp_path / "link.tsv").symlink_to("measurements.tsv")
    names = f"measurements.tsv, ./measurements.tsv, ../{tmp_path.name}/link.tsv, measurements.tsv"
    assert cells(written(tmp_path, version, ("problem.yaml", "measurements.tsv", names))) == clean
    shutil.copy(tmp_path / "measurements.tsv", tmp_path / "copy.tsv")
    with pytest.raises(InputError, match=r"measurements.tsv is a copy of .*copy.tsv"):
        read_files(written(tmp_path, version, ("problem.yaml", "[meas", "[copy.tsv, meas")))


@pytest.mark.parametrize(
    ("version", "old", "new", "cause"),
    [
        (1, LISTED, f"{LISTED}, measurment_files: [more]", "more under measurment_files"),
        (1, LISTED, f"{LISTED}, data: [more.tsv]", "more.tsv under data"),
        (1, "problems:", "measurement_files: [more.tsv]\nproblems:", "its indentation"),
        (1, "problems:", "parameter_files: [more.tsv]\nproblems:", "under parameter_files"),
        (1, LISTED, f"measurement_files: [more.tsv], {LISTED}", "measurement_files twice"),
        (2, LISTED, f"measurement_files: [more.tsv]\n{LISTED}", "measurement_files twice"),
        (2, "condition_files", "conditions_files", "'conditions_files' was unexpected"),
    ],
)
def test_no_key_drops_a_table(tmp_path, version, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read_files(written(tmp_path, version, ("problem.yaml", old, new)))


def test_harmless_aliases_and_keys_are_allowed(tmp_path):
    clean, path = cells(written(tmp_path)), tmp_path / "problem.yaml"
    text = path.read_text().replace("[measurements.tsv]", "*data, visualization_files: [plots.tsv]")
    path.write_text(f"author: me\nshared: &data [measurements.tsv]\n{text}")
    assert cells(path) == clean


def nested(first, pattern):
    levels = (f"a{n}: &a{n} " + pattern % ", ".join([f"*a{n - 1}"] * 9) for n in range(1, 30))
    return "\n".join([f"a0: &a0 {first}", *levels, "parameter_file: *a29"])


@pytest.mark.parametrize(
    "text",
    [
        nested("[x]", "[%s]"),
        nested("{x: 1}", "{<<: [%s]}"),
        "parameter_file: &a [*a]",
        f"a: &a {'x' * 10_000}\nparameter_file: [{'*a, ' * 1000}]",
        "#" * 2_000_000,
    ],
    ids=["lists", "merges", "circle", "long text", "size"],
)
def test_yaml_past_the_limit_is_refused(tmp_path, text):
    (tmp_path / "problem.yaml").write_text(f"format_version: 1\nproblems: []\n{text}")
    with pytest.raises(InputError, match="limit is about 1 MB"):
        read_files(tmp_path / "problem.yaml")


def test_a_table_past_the_limit_is_refused(tmp_path):
    path = written(tmp_path)
    (tmp_path / "measurements.tsv").write_text("time\n" + "1\n" * 1_100_000)
    with pytest.raises(InputError, match=r"measurements.tsv, .*limit is 1,000,000 rows"):
        read_files(path)
