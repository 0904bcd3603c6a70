"""Stored work is reused only where it is right, whatever has happened to the case, the files or the disk."""

import errno
import shutil

import numpy as np
import pytest
from support import ROOT, box, changed, said

import thermo_fd
from thermo_fd import files
from thermo_fd.analysis.run import run
from thermo_fd.results.stores import FitMemory, RunKeeper, fingerprint, released
from thermo_fd.results.stores.store import Store
from thermo_fd.workbench import Workbench

UNIFORM = {"distribution": "uniform", "min": 0.4, "max": 0.6}
VESSEL = {
    "mesh": {"shape": "vessel"},
    "time": {"end": 1, "step": 0.1},
    "model": {"species": 1, "A": 0.5},
    "initial": {"u": 1},
    "uncertain": {"A1": UNIFORM},
    "uq": {"samples": 16, "error_bound": False},
}
SOLUTES = {"salt": {"D": 0.1, "initial": 5.0}, "dye": {"D": 0.1, "initial": 0.1}}
COLUMN = VESSEL | {"mesh": box(10), "model": {"species": 1, "D": 0.1, "A": 0.5}, "solutes": SOLUTES}
REORDERED = COLUMN | {"solutes": dict(reversed(SOLUTES.items()))}


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("thermo_fd.report.page.write_report", lambda *_: [])


def flipped(path):
    """Changes each byte of the file in turn: one seeded bit of it, and then several."""
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for place in range(len(whole)):
        for mask in (1 << rng.integers(8), 3 if whole[place : place + 1].isdigit() else rng.integers(1, 256)):
            path.write_bytes(whole[:place] + bytes([whole[place] ^ mask]) + whole[place + 1 :])
            yield place
    path.write_bytes(whole)


def checkpointed(case, folder):
    """Leaves a checkpoint of the run's last step, as a kill before the result is saved does."""
    keeper = RunKeeper(folder, bench := Workbench(changed(case, output__checkpoint_seconds=1e-9)), lambda *_: None)
    next(run(bench, keeper))
    return keeper


@pytest.mark.parametrize("method", ["sampling", "auto"])
def test_samples_are_not_reused_when_two_solutes_change_places(method, tmp_path):
    for tables, reused in ((COLUMN, 0), (REORDERED, 0), (COLUMN, 16)):
        result = thermo_fd.uq(changed(tables, uq__method=method), tmp_path, overwrite=True)
        profiles = result.tables()["profiles"]
        assert (profiles["salt mean"][5], profiles["dye mean"][5]) == pytest.approx((5, 0.1))
        assert result["samples"]["reused"] == reused


def test_a_run_does_not_resume_when_two_solutes_change_places(tmp_path):
    checkpointed(COLUMN, tmp_path)
    other = thermo_fd.run(REORDERED, tmp_path)
    assert "resumed_from" not in other and other.arrays["salt"] == pytest.approx(5)
    assert thermo_fd.run(COLUMN, tmp_path, overwrite=True)["resumed_from"] > 0


def test_solves_are_not_reused_when_a_table_moves_to_another_experiment(tmp_path, monkeypatch):
    def table(load, experiment, t):
        data = {"t": t, "c": load * np.exp(-0.5 * t) + 0.002 * np.sin(40 * t)}
        return {"data": data, "time": "t", "measured": "c", "value": "u1", "experiment": experiment}

    t = np.linspace(0.1, 2, 10)
    case = changed(
        VESSEL | {"parameters": {"load": 1.0}, "initial": {"u": "load"}},
        time={"end": 2.1, "step": 0.02, "scheme": "bdf2"},
        model__A=0.3,
        experiments={"low": {"parameters": {"load": 1.0}}, "high": {"parameters": {"load": 2.0}}},
        observations=[table(1, "low", t), table(1, "high", t + 0.05), table(2, "high", t)],
        estimate__parameters__A1={"min": 0.01, "max": 10},
    )
    monkeypatch.setattr(FitMemory, "discard", lambda _: None)
    thermo_fd.estimate(case, tmp_path)
    assert thermo_fd.estimate(case, tmp_path, overwrite=True)["reused_evaluations"] > 0
    moved = thermo_fd.estimate(changed(case, observations__1__experiment="low"), tmp_path, overwrite=True)
    assert moved["reused_evaluations"] == 0 and moved["estimates"]["A1"]["value"] == pytest.approx(0.5, abs=0.005)


def test_a_released_fingerprint_is_not_used_where_it_left_the_order_out():
    assert released.of_case(changed(COLUMN)) is None
    assert released.of_case(changed(COLUMN, solutes={"salt": SOLUTES["salt"]}))


def test_a_curve_whose_values_now_vary_keeps_its_released_fingerprint():
    tables = {
        "parameters": {"a": 1, "b": 2},
        "mesh": {"shape": "vessel"},
        "time": {"end": 3, "step": 0.1, "scheme": "bdf2"},
        "model": {"species": 1},
        "curves": {"f": {"points": [[0, "a"], [1, "b"], [2, 0]], "interpolation": "linear"}},
        "source": {"u": "f(t)"},
        "quantities": {"q": {"value": "u1*f(t)"}},
    }
    assert released.of_case(changed(tables)) == "a25aba3d201c31d30fa2"  # as d91ce71 gives it


def test_a_vessel_is_not_a_column_of_one_cell():
    vessel = changed(VESSEL, model__D=1)
    assert fingerprint(vessel) != fingerprint(changed(vessel, mesh=box(1)))


def test_what_no_solve_reads_is_not_in_the_fingerprint():
    case = changed(COLUMN, parameters={"a": 1, "b": 2})
    same = changed(case, parameters={"b": 2.0, "a": 1.0}, model__K=1.0, labels={"t": "age"}, uq__samples=32)
    assert fingerprint(same) == fingerprint(case) != fingerprint(changed(case, solver__petsc={"ksp_rtol": 1e-3}))


def test_no_flipped_byte_of_an_entry_gives_other_numbers(tmp_path):
    store, arrays = Store(tmp_path, 1, "problem", None), {"state": np.linspace(0, 1, 12), "names": np.array(["a"])}
    store.save("entry", arrays)
    loaded = [store.load("entry") for _ in flipped(store.folder / "entry.npz")]
    for entry in filter(None, loaded):
        assert entry.keys() == arrays.keys() and all(np.array_equal(entry[name], arrays[name]) for name in arrays)
    assert loaded.count(None) > len(loaded) / 2 and {} not in loaded and store.load("entry")


def test_no_flipped_byte_of_a_checkpoint_gives_other_numbers(tmp_path):
    keeper = checkpointed(changed(VESSEL, medium__porosity="0.5 - 0.1 * t", time__step=0.5), tmp_path)
    whole, outcomes = keeper.resume(), set()
    for path in tmp_path.glob("checkpoints/*/*"):
        for place in flipped(path):
            outcomes.add((path.suffix, (history := keeper.resume()).latest is None))
            if history.latest:
                assert np.array_equal(history.rows, whole.rows), place
                assert all(np.array_equal(history.latest.state[n], a) for n, a in whole.latest.state.items()), place
    assert outcomes >= {(".json", True), (".npz", True), (".npz", False)}


@pytest.mark.parametrize("manifest", ["null", "[]", '{"format": 2, "name": "step10_of1", "ranks": 0}'])
def test_a_run_with_a_damaged_manifest_starts_afresh_and_says_so(manifest, tmp_path):
    checkpointed(VESSEL, tmp_path)
    next(tmp_path.glob("checkpoints/*/checkpoint.json")).write_text(manifest)
    result = thermo_fd.run(VESSEL, tmp_path)
    assert "resumed_from" not in result and said(result, "damaged")


def test_a_batch_with_a_damaged_zip_directory_is_computed_again(tmp_path):
    first = thermo_fd.uq(case := changed(VESSEL, uq__method="sampling"), tmp_path)
    raw = bytearray((path := next(tmp_path.glob("samples/*/*.npz"))).read_bytes())
    raw[raw.rindex(b"PK\x01\x02") + 10] ^= 1
    path.write_bytes(raw)
    again = thermo_fd.uq(case, tmp_path, overwrite=True)
    assert again["statistics"] == first["statistics"] and again["samples"]["reused"] < 16


def test_a_damaged_released_sample_is_computed_again(tmp_path):
    here = shutil.copytree(ROOT / "tests" / "released" / "903bdfa", tmp_path / "copy")
    reused = thermo_fd.uq(here / "open_column.toml", here / "uq", overwrite=True)["samples"]["reused"]
    for path in here.glob("uq/samples/*/*.npz"):
        path.write_bytes(path.read_bytes().replace(b"\x93NUMPY\x01\x00v", b"\x93NUMPY\x01\x00f"))  # a shorter header
    assert thermo_fd.uq(here / "open_column.toml", here / "uq", overwrite=True)["samples"]["reused"] == 0 < reused


@pytest.mark.parametrize(
    ("command", "kept_in", "answer"),
    [("run", "checkpoints", "quantities"), ("uq", "samples", "statistics"), ("estimate", "evaluations", "estimates")],
)
def test_a_full_disk_does_not_end_the_work(command, kept_in, answer, tmp_path, monkeypatch):
    def filling(path):
        if kept_in in path.parts:
            raise OSError(errno.ENOSPC, "No space left on device")
        return atomic(path)

    data = {"data": {"t": [0.3, 0.6, 1], "c": [0.9, 0.7, 0.6]}, "time": "t", "measured": "c", "value": "u1"}
    case = changed(VESSEL, output__checkpoint_seconds=1e-9, observations=[data], estimate__parameters__A1={"min": 0})
    atomic = files.atomic
    monkeypatch.setattr(files, "atomic", filling)
    result = getattr(thermo_fd, command)(case, tmp_path)
    assert len(said(result, "No space left", str(tmp_path / kept_in), "Make room")) == 1
    assert result["status"] == "done" and result[answer] == getattr(thermo_fd, command)(case)[answer]


def test_a_worker_that_cannot_store_its_samples_says_so(tmp_path):
    (tmp_path / "samples").write_text("a file in the way")
    assert said(thermo_fd.uq(VESSEL, tmp_path, jobs=2), str(tmp_path / "samples"), "another --out")
