"""Warnings as typed values."""

from support import ROOT, column

import thermo_fd


def test_each_warning_has_a_kind_and_a_key_that_are_stored(tmp_path):
    case = column(parameters__spare=1, mesh__cells=[4], accuracy={"check": False})
    for result in (thermo_fd.run(case, tmp_path), thermo_fd.load_result(tmp_path)):
        assert all(type(warning) is str for warning in result.warnings)
        assert [doubt.text for doubt in result.doubts] == result.warnings
        assert {("unused", "parameters.spare"), ("resolution", "mesh")} <= {doubt[:2] for doubt in result.doubts}


def test_a_doubt_is_withdrawn_by_its_kind():
    result = thermo_fd.check(column(parameters__spare=1, mesh__cells=[4]))
    result.withdraw(lambda doubt: doubt.kind == "unused")
    assert {doubt.kind for doubt in result.doubts} == {"resolution"} and len(result.warnings) == len(result["doubts"])


def test_the_warnings_of_an_earlier_release_are_of_unknown_kind():
    result = thermo_fd.load_result(ROOT / "tests" / "released" / "154229c" / "converge")
    assert result.warnings and {doubt.kind for doubt in result.doubts} == {"unknown"}
