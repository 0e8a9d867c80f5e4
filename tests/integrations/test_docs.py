"""The page whose scripts need other people's packages."""

import pytest

from tests import test_docs


def test_the_scripts_before_and_after_run(tmp_path, monkeypatch):
    for package in ("bilby", "cobaya", "dynesty", "pymc"):
        pytest.importorskip(package)
    test_docs.run_page(test_docs.NEEDS_INTEGRATIONS, tmp_path, monkeypatch)
