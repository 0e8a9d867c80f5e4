"""`smcdar tell` reads a table of runs as it was meant, or keeps none of it and gives the cause."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner

import smcdar_jax as smc
from smcdar_jax.cli import main
from tests.test_study import DESIGN, SETTINGS, assert_right, model

pytestmark = pytest.mark.filterwarnings(
    "ignore:The log-likelihood failed at|The search had not settled"
)
HEADING = "id,output[0],output[1],output[2]"
TABS = HEADING.replace(",", "\t") + "\n"


@pytest.fixture
def study(tmp_path):
    return smc.Study(model(), tmp_path / "run", **SETTINGS)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SMCDAR_NO_CACHE", "1")
    Path("study.py").write_text(
        "import smcdar_jax as smc\nfrom tests.test_study import SETTINGS, model\n"
        "study = smc.Study(model(), 'run', **SETTINGS)"
    )
    return lambda *arguments: CliRunner().invoke(main, [arguments[0], "study.py", *arguments[1:]])


@pytest.mark.parametrize(
    "content",
    [
        b"id,output[0],output[1],output[2],status\n0,0.5,1,-2e-3,\n1,,,,failed\n2,,,,give up\n"
        b"3,,,\n",
        b"\xef\xbb\xbfMy runs\r\n\r\nStatus;output[2];ID;output[0];output[1]\r\nGive up;;2;;\r\n"
        b";;;;\r\nok;-0,002;0;0,5;1\r\nFAILED;;1\r\n",
        'id\t"output[0]"\toutput[1]\toutput[2]\tstatus\n1\t\t\t\tfailed\n0\t .5 '
        "\t1.0\t\u22120.002\n"
        "2\t\t\t\tgive_up".encode("utf-16"),
        b',id,output[0],output[1],output[2],status\n7,0,"0,5",1,"-0,002",\n8,1,NA,NA,NA,failed\n'
        b"9,2,,,,give up\n",
        b"id,B[0],output[0],output[1],output[2],status,Notes\n0,,0.5,1,-2e-3,,ran twice\n"
        b"1,,,,,failed,no licence\n2,,,,,give up\n",
    ],
)
def test_the_command_line_takes_tables_as_people_save_them(command, study, content):
    asked = command("ask")
    assert asked.stdout.splitlines()[0] == "id,b[0],b[1]"
    assert [float(each) for each in asked.stdout.splitlines()[1].split(",")] == [
        0,
        *study.ask().loc[0],
    ]
    Path("runs.csv").write_bytes(content)
    assert "Recorded 3 new runs" in command("tell", "runs.csv").stderr
    assert study.tell([0, 1], [np.array([0.5, 1, -0.002]), None]) == 0
    assert command("ask", "--pending").stdout.splitlines()[1].startswith("3,")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("run,output[0]\n0,1\n", 'no row has a column "id"'),
        ("id,output[0],output[2]\n0,1,2\n", "do not fill an array"),
        ("id,output[0],output[1],output[2]\n0,1,,3\n", "line 2: output[1] is empty"),
        ("id,output[0],output[1],output[2]\n0,1,5,2,5,3,5\n", "line 2 has a cell under no heading"),
        ("id;output[0];output[1];output[2]\n0;1,234;2;3\n", "Pass --decimal"),
        ("id,b[0],output[0],output[1],output[2]\n0,99.5,1,2,3\n", "sorted without their ids"),
        ("id,status,output[0],output[1],output[2]\n0,give up,1,2,3\n", "has all its outputs"),
        ("id,a,b,c\n0,1,2,3\n", "misfit cannot take"),
        ("id,output[0],output[1],output[2]\n0,1,#DIV/0!,3\n", "a spreadsheet's error"),
        (f"{TABS}0\t2.400\t1.600\t900\n", "line 2: '2.400' can mean 2.4 or 2400"),
        (f"{TABS}0\t2.400\t1.600\t900\n".replace("\t", "|"), "Pass --decimal"),
        (f"b[0]\t{TABS}0.12345\t0\t2.400\t1.600\t900\n", "Pass --decimal"),
        (f"{TABS}1.000\t1\t2\t3\n", "'1.000' can mean 1 or 1000"),
        (f'{HEADING}\n0,2.400,"1,600",900\n', "'1,600' can mean"),
        *(
            (f"{HEADING}\n0,1,{cell},3\n", f"line 2: output[1] is {cell!r}, which is not a plain")
            for cell in ("********", "-", "?", "...", "NA", "none", "5%", "10²", "1_0", "1.2-105")
        ),
        (f'{HEADING},notes\n0,1,2,3,a\n1,1,2,3,"\n2,1,2,3,b\n', "line 3 opens a quote"),
        (f'{HEADING},notes\n0,1,2,3,"\n1,1,2,3,"\n', "line 2 opens a quote"),
        (f'notes,{HEADING}\n",0,1,2,3\n",1,1,2,3\n', "line 2 opens a quote"),
        (f'{HEADING},notes,status\n0,1,2,3,"odd,failed', "line 2 opens a quote"),
        (f'notes,remarks,{HEADING}\n",",0,1,2,3\n', "line 2 opens a quote"),
        (f"{HEADING},notes\n0,1,5,2,3,\n", "'1,5' may be one number"),
        (f"0,1,2,3\n{HEADING}\n1,1,2,3\n", "line 1, '0 | 1 | 2 | 3', looks like a run"),
        (f"{HEADING}\n0,1,2,3\n1,1,2,3\n0,1,2,4\n", "lines 2 and 4 both have the id 0"),
        (f"{HEADING}\n#REF!,1,2,3\n1,1,2,3\n", "line 2: the id is '#REF!'"),
        (f"{HEADING},Output [ 02 ]\n0,1,2,3,4\n", "the column 'output[2]' twice"),
        (f"{HEADING},ID\n0,1,2,3,4\n", "the column 'id' twice"),
        ("id,output[0],output[1],output[2],operator\n0,1,2,3,day shift\n", 'name it "notes"'),
    ],
)
def test_a_doubtful_table_is_refused(command, study, content, cause):
    size = len(study.ask())
    Path("runs.csv").write_text(content)
    told = command("tell", "runs.csv")
    assert told.exit_code == 2 and cause in told.stderr
    assert len(study.pending) == size


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (f"{TABS}0\t2.400\t1,5\t900\n", []),
        (f"{TABS}0\t2.400\t1,500\t900\n", ["--decimal", ","]),
        (f"{TABS}0\t2,400\t1.5\t900\n", []),
        (f"{HEADING}\n0,2400,1.500,900\n", []),
        ("ID,Output[0],OUTPUT[1],out\u200bput [2]\n0,2400,1.5,900\n", []),
        ("# id output[0] output[1] output[2]\n0.0e+00 2.4e+03 1.5e+00 9.0e+02\n", []),
        (f"Runs by id\nID,42\n{HEADING}\n0,2400,1.5,900\n{HEADING}\n0,2400,1.5,900\n", []),
        (f"notes,{HEADING}\n#2 on node7,0,2400,1.5,900\n", []),
        (f'{HEADING},notes\n0,2400,1.5,900,"slow,\nthen fast"\n', []),
        (f'{HEADING},notes\n0,2400,1.5,900,a 5" pipe\n', []),
    ],
)
def test_cells_and_headings_are_read_as_they_were_meant(command, study, content, flags):
    study.ask()
    Path("runs.csv").write_text(content, encoding="utf-8")
    assert "Recorded 1 new run" in command("tell", "runs.csv", *flags).stderr
    assert study.tell([0], [[2400, 1.5, 900]]) == 0


def test_a_workbook_is_read_and_two_sheets_of_runs_need_a_choice(command, study):
    study.ask()
    book = openpyxl.Workbook()
    book.active.append(["Made in", 2020])
    for title, run in (("First", 0), ("Second", 1)):
        sheet = book.create_sheet(title)
        sheet.append(HEADING.split(","))
        sheet.append([run, 2.125, 1.375, 900])
        book.save(f"{title}.xlsx")
    assert "Recorded 1 new run" in command("tell", "First.xlsx").stderr
    assert "Choose one with --sheet" in command("tell", "Second.xlsx").stderr
    assert "Recorded 1 new run" in command("tell", "Second.xlsx", "--sheet", "second").stderr
    assert study.tell([0, 1], [[2.125, 1.375, 900]] * 2) == 0


def test_rows_that_are_left_out_are_named(command, study):
    study.ask()
    Path("runs.csv").write_text(f"My runs\n{HEADING}\n0,1,2,3\n#1,1,2,3\n% 2,1,2,3\n")
    said = command("tell", "runs.csv", "--quiet").stderr
    assert "line 1 above the heading: 'My runs'" in said
    assert "line 4 as a comment: '#1 | 1 | 2 | 3'. And 1 more, up to line 5" in said
    assert study.pending.index[0] == 1


def test_missing_outputs_are_counted_but_not_those_of_failed_runs(command, study):
    study.ask()
    heading = "id,status,output[0],output[1],output[2]\n"
    Path("runs.csv").write_text(heading + "0,ok,1,2,3\n1,ok,1,NaN,3\n2,failed,,,\n")
    assert "An output is missing in 1 row." in command("tell", "runs.csv").stderr


def test_the_command_line_runs_a_study_to_its_end(command):
    while (asked := command("ask", "--output", "result.nc")).exit_code == 0:
        Path("round.csv").write_text(asked.stdout)
        table = pd.read_csv("round.csv", index_col="id")
        table[[f"output[{index}]" for index in range(3)]] = table.to_numpy() @ DESIGN.T
        table.to_csv("runs.csv", sep=";", decimal=",")
        assert command("tell", "runs.csv").exit_code == 0
    assert (asked.exit_code, asked.stdout) == (7, "")
    assert_right(smc.load("result.nc"))
