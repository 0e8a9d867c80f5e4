"""The pages whose scripts need other people's packages."""

import pytest

from tests import test_docs


def test_the_scripts_before_and_after_run(tmp_path, monkeypatch):
    for package in ("bilby", "cobaya", "dynesty", "pymc"):
        pytest.importorskip(package)
    page = "docs/guides/other-samplers.md"
    # PyMC needs setuptools, which fails to load once the other samplers have run in the process.
    monkeypatch.setitem(test_docs.SCRIPTS, page, "import setuptools" + test_docs.SCRIPTS[page])
    test_docs.run_page(page, tmp_path, monkeypatch)


def test_the_petab_page_runs(tmp_path, monkeypatch):
    pytest.importorskip("roadrunner")
    test_docs.run_page("docs/guides/petab.md", tmp_path, monkeypatch)
