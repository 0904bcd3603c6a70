"""Size classes on several ranks, and in a run that is resumed."""

import json

import pytest
from sized import sized_column, vessel
from support import python

import thermo_fd
from thermo_fd.analysis.run import History

PROGRAM = """
import json, sys, thermo_fd
for name, tables in json.loads(sys.argv[2]).items():
    thermo_fd.run(tables, f"{sys.argv[1]}/{name}")
    thermo_fd.sensitivity(tables, f"{sys.argv[1]}/{name} gradient")
"""


def test_three_ranks_give_the_serial_results(tmp_path):
    short = {"time": {"end": 0.2, "step": 0.02}, "sizes__largest": 40}
    cases = {"column": sized_column(**short), "vessel": vessel(**short, accuracy={})}
    python("-c", PROGRAM, tmp_path, json.dumps({name: case.written for name, case in cases.items()}), ranks=3)
    for name, case in cases.items():
        found, serial = thermo_fd.load_result(tmp_path / name), thermo_fd.run(case)
        assert found["quantities"] == pytest.approx(serial["quantities"], rel=1e-7)
        assert found.arrays["size_history"] == pytest.approx(serial.arrays["size_history"], rel=1e-6, abs=1e-11)
        gradient = thermo_fd.load_result(tmp_path / f"{name} gradient").arrays["gradient"]
        assert gradient == pytest.approx(thermo_fd.sensitivity(case).arrays["gradient"], rel=1e-6, abs=1e-10)


def test_a_run_resumes_only_with_its_own_classes(tmp_path, monkeypatch):
    add = History.add

    def interrupted(history, stretch):
        if stretch.step > 300:
            raise KeyboardInterrupt
        add(history, stretch)

    case = sized_column(time__step=0.001)
    with monkeypatch.context() as patch:
        patch.setattr(History, "add", interrupted)
        for folder in "ab":
            with pytest.raises(KeyboardInterrupt):
                thermo_fd.run(case, tmp_path / folder)
    resumed, whole = thermo_fd.run(case, tmp_path / "a"), thermo_fd.run(case)
    assert resumed["resumed_from"] > 0
    assert resumed["quantities"] == pytest.approx(whole["quantities"], rel=1e-12)
    assert resumed.arrays["size_history"][-3:] == pytest.approx(whole.arrays["size_history"][-3:])
    assert "resumed_from" not in thermo_fd.run(sized_column(time__step=0.001, sizes__largest=301), tmp_path / "b")
