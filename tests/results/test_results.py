import csv
import errno
import json
import shutil
import sqlite3
from pathlib import Path

import meshio
import numpy as np
import pytest
from support import REFERENCE, cli, linear_case

import thermo_fd
from thermo_fd import ComputationError, InputError, files
from thermo_fd.commands.job import Job


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_run_writes_its_files_and_loads_again(tmp_path, dimension):
    result = thermo_fd.run(linear_case(dimension, 4, 0.1, output={"paraview_every": 3}), tmp_path)
    summary, final = json.loads((tmp_path / "summary.json").read_text()), np.load(tmp_path / "final.npz")
    assert (summary["format"], summary["case"]["time"]["scheme"]) == (1, "euler")
    assert summary["versions"]["firedrake"]
    assert (final["points"].shape, final["u"].shape) == ((5**dimension, dimension), (1, 5**dimension))
    assert np.loadtxt(tmp_path / "series.csv", delimiter=",", skiprows=1)[-1].tolist() == [
        0.4,
        summary["quantities"]["deposit"],
    ]
    loaded = thermo_fd.load_result(tmp_path)
    assert loaded.summary == result.summary
    assert all(np.array_equal(loaded.arrays[name], array) for name, array in result.arrays.items())
    assert (tmp_path / "paraview" / "solution.pvd").read_text().count("<DataSet") == 3
    assert meshio.read(tmp_path / "paraview" / "step_00000004_0.vtu").point_data["u1"].max() == final["u"].max()
    assert not list(tmp_path.rglob("*.part"))


def test_an_earlier_result_is_replaced_only_on_request(tmp_path):
    thermo_fd.run(linear_case(), tmp_path)
    (tmp_path / "notes.csv").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        thermo_fd.sensitivity(linear_case(), tmp_path)
    assert thermo_fd.load_result(tmp_path).command == "run"
    thermo_fd.sensitivity(linear_case(), tmp_path, overwrite=True)
    assert (tmp_path / "notes.csv").exists()
    assert not (tmp_path / "series.csv").exists()


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_second_command_is_refused_a_folder_that_is_in_use(tmp_path, ranks):
    with Job("run", linear_case(), tmp_path):
        with pytest.raises(InputError, match="in use by another command"):
            thermo_fd.sensitivity(linear_case(), tmp_path, overwrite=True)
        second = cli("run", REFERENCE / "coupled_1d.toml", "--out", tmp_path, ranks=ranks, status=2)
        assert second.stderr.count(f"{tmp_path} is in use") == 1
    assert not list(tmp_path.iterdir())


def test_a_command_that_fails_or_is_refused_gives_up_its_folder(tmp_path):
    (tmp_path / ".thermo_fd.lock").touch()  # as a kill leaves it
    with pytest.raises(ComputationError) as failure:
        thermo_fd.run(linear_case(source__u="1000 * (1 + u1^2)"), tmp_path)
    thermo_fd.run(linear_case(), tmp_path)
    with pytest.raises(InputError, match="--overwrite") as refusal:
        thermo_fd.run(linear_case(), tmp_path)
    assert failure.tb and refusal.tb  # they still hold the commands' frames, as a notebook does
    assert thermo_fd.run(linear_case(), tmp_path, overwrite=True)["status"] == "done"


def test_a_missing_or_newer_result_is_refused(tmp_path):
    with pytest.raises(InputError, match="missing or damaged"):
        thermo_fd.load_result(tmp_path)
    (tmp_path / "summary.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="Upgrade"):
        thermo_fd.load_result(tmp_path)


@pytest.mark.parametrize("command", [thermo_fd.run, thermo_fd.sensitivity, thermo_fd.uq])
def test_names_stay_text(tmp_path, command):
    names = ["<script>alert(1)</script>", "=1+1", r"$\broken{$", '../up, "x"\n']
    sweep = {
        "uncertain": {"A1": {"distribution": "uniform", "min": 0.5, "max": 1}},
        "uq": {"error_bound": False, "samples": 6},
    }
    command(linear_case(quantities={name: {"integral": "u1"} for name in names}, **sweep), tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page
    assert page.count("src=") == page.count('src="data:') > 0
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    if command is thermo_fd.run:
        with (tmp_path / "out" / "series.csv").open(newline="") as stream:
            assert next(csv.reader(stream)) == ["time", names[0], "'=1+1", *names[2:]]


@pytest.mark.parametrize("full_at", ["final.npz", "series.png", "report.html"])
def test_a_result_that_the_disk_had_no_room_for_can_be_run_again(tmp_path, monkeypatch, full_at):
    def filling(path):
        if path.name == full_at:
            raise OSError(errno.ENOSPC, "No space left on device")
        return atomic(path)

    atomic = files.atomic
    thermo_fd.run(linear_case(cells=4), tmp_path)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left.*run the command again"):
        patch.setattr(files, "atomic", filling)
        thermo_fd.run(linear_case(), tmp_path, overwrite=True)
    kept = thermo_fd.load_result(tmp_path)
    assert kept["status"] == "failed" and not (tmp_path / "report.html").exists()
    assert len(kept.arrays.get("points", ())) == (0 if full_at == "final.npz" else 17)
    assert thermo_fd.run(linear_case(), tmp_path)["quantities"] == kept["quantities"]
    assert thermo_fd.load_result(tmp_path)["status"] == "done" and (tmp_path / "report.html").exists()


@pytest.mark.parametrize(
    ("error", "raised", "words"),
    [(MemoryError(), MemoryError, "MemoryError"), (sqlite3.OperationalError("disk is full"), ComputationError, "XDG")],
)
def test_what_was_done_is_kept_whatever_fails(tmp_path, error, raised, words):
    with pytest.raises(raised), Job("run", linear_case(), tmp_path) as job, job.working() as result:
        result.arrays["found"] = np.ones(2)
        raise error
    kept = thermo_fd.load_result(tmp_path)
    assert (kept["status"], kept.arrays["found"].tolist()) == ("failed", [1, 1]) and words in kept["error"]


def test_a_result_tells_its_keys():
    result = thermo_fd.check(thermo_fd.example("column"))
    assert "size" in result and "quantities" not in result and list(result) == list(result.summary)


def test_a_checkpoint_of_format_1_resumes_with_its_balance_whole(tmp_path):
    case = Path(__file__).with_name("format_1") / "case.toml"
    shutil.copytree(case.with_name("checkpoints"), tmp_path / "checkpoints")
    resumed = thermo_fd.run(case, tmp_path)
    assert resumed["resumed_from"] == pytest.approx(0.02)
    assert resumed["mass_balance"] == pytest.approx(thermo_fd.run(case)["mass_balance"], abs=1e-12)
