"""The Python blocks of the README and of each page of the manual run, and their links hold."""

import doctest
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import smcdar_jax as smc

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(
    r"^(?P<skip> *<!-- not run -->\s*\n)? *```python\b.*\n(?P<code>(?:.*\n)*?) *```", re.MULTILINE
)


def script_of(page):
    """The page with all but its code blanked, so that a traceback has the page's line numbers."""
    script = ""
    for block in BLOCK.finditer(page):
        if not block["skip"]:
            script += "\n" * (page.count("\n", 0, block.start("code")) - script.count("\n"))
            script += textwrap.dedent(block["code"])
    return script


SCRIPTS = {
    page.relative_to(ROOT).as_posix(): script
    for page in PAGES
    if (script := script_of(page.read_text(encoding="utf-8")))
}
# As in a notebook: one namespace, named __main__, with no file that a worker could import.
RUNNER = """
import sys, warnings, smcdar_jax
warnings.simplefilter("error", smcdar_jax.SmcWarning)
# The tutorial explains this one. Under a small budget, rounding decides whether it comes.
warnings.filterwarnings("ignore", "The search had not settled: its best optimum was reached only")
exec(compile(sys.stdin.buffer.read(), sys.argv.pop(), "exec"))
"""


NEEDS_INTEGRATIONS = ("docs/guides/other-samplers.md", "docs/guides/petab.md")


def test_the_readme_runs(tmp_path, monkeypatch):
    run_page("README.md", tmp_path, monkeypatch)


@pytest.mark.manual
@pytest.mark.parametrize("name", sorted(SCRIPTS.keys() - {"README.md", *NEEDS_INTEGRATIONS}))
def test_page_runs(name, tmp_path, monkeypatch):
    run_page(name, tmp_path, monkeypatch)


@pytest.mark.manual
@pytest.mark.parametrize("name", ["sample", "Model", "Method", "Result", "Evaluations"])
def test_a_docstrings_example_runs_as_pasted(name):
    example = doctest.DocTestParser().get_doctest(getattr(smc, name).__doc__, {}, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


def run_page(name, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    # A process of its own, because a page may configure JAX or start workers.
    process = subprocess.run(
        [sys.executable, "-c", RUNNER, name],
        input=SCRIPTS[name],
        cwd=tmp_path,
        capture_output=True,
        encoding="utf-8",
    )
    assert process.returncode == 0, process.stderr[-5000:]


def links_of(path):
    """Those to files of this repository, as (file, anchor)."""
    targets = re.findall(r"\]\((?!https?:)([^)\s]+)\)", path.read_text(encoding="utf-8"))
    parts = [target.partition("#") for target in targets]
    return [((path.parent / (name or path.name)).resolve(), anchor) for name, _, anchor in parts]


def anchors_of(page):
    """As GitHub makes them from the headings."""
    text = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    broken = [
        f"{path.name} to {file.name}#{anchor}"
        for path in [*PAGES, ROOT / "CHANGELOG.md", *ROOT.glob("notebooks/*.ipynb")]
        for file, anchor in links_of(path)
        if not file.exists() or (anchor and anchor not in anchors_of(file))
    ]
    assert broken == []


def test_the_readme_links_to_every_page():
    readme, *pages = PAGES
    assert {page.resolve() for page in pages} <= {file for file, _ in links_of(readme)}


def test_only_unmarked_python_blocks_are_taken():
    page = (
        "Text\n```python\na = 1\n```\n<!-- not run -->\n```python\nb = 2\n```\n"
        "```sh\nls\n```\n- item\n  ```python\n  c = 3\n  ```\n"
    )
    lines = dict(enumerate(script_of(page).splitlines(), 1))
    assert {number: line for number, line in lines.items() if line} == {3: "a = 1", 14: "c = 3"}
