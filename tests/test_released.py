"""The two promises: a released program keeps working, and what it stored keeps opening."""

from support import ROOT, python


def test_the_released_program_passes_unchanged():
    assert "keeps the promises" in python(ROOT / "tests" / "released" / "program.py").stdout
