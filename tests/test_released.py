"""The two promises: a released program keeps working, and what it stored keeps opening."""

import pytest
from support import ROOT, python


@pytest.mark.parametrize("release", ["154229c", "903bdfa", "d91ce71"])
def test_the_released_program_passes_unchanged(release):
    assert "keeps the promises" in python(ROOT / "tests" / "released" / release / "program.py").stdout
