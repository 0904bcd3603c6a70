"""Ranks, worker processes, and commands that are killed and resumed."""

import json
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import on_ranks
import pytest
from support import ENVIRONMENT, REFERENCE, ROOT, cli, command, python

import thermo_fd


def test_two_ranks_give_the_serial_results_and_pass_the_taylor_test(tmp_path):
    python(ROOT / "tests" / "on_ranks.py", tmp_path / "found.json", ranks=2)
    parallel = json.loads((tmp_path / "found.json").read_text())
    for name, values in on_ranks.results().items():
        assert parallel["results"][name] == pytest.approx(values, rel=1e-6, abs=1e-10), name
    assert parallel["rates"][0] >= 1.9
    assert parallel["rates"][1] >= 2.9


def stopped(arguments, ready, how, ranks=1):
    """Start a command, and send it and its ranks a signal once `ready()` holds."""
    started = command("-m", "thermo_fd", *arguments, ranks=ranks)
    with subprocess.Popen(
        started, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True, preexec_fn=default_interrupt
    ) as process:
        while not ready():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
        children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split() if ranks > 1 else []
        for pid in (*map(int, children), process.pid):
            os.kill(pid, how)
        return process.communicate(timeout=120)[1], process.returncode


def default_interrupt():
    # A shell's background job ignores Ctrl-C, and its children would inherit that.
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def flags(settings):
    return [part for key, value in settings.items() for part in ("--set", f"{key}={json.dumps(value)}")]


@pytest.mark.parametrize(("how", "before", "after"), [(signal.SIGKILL, 2, 1), (signal.SIGINT, 1, 2)])
def test_a_stopped_run_resumes_on_another_number_of_ranks(tmp_path, how, before, after):
    settings = {"mesh.cells": [16, 16], "time.step": 0.0002, "time.scheme": "bdf2", "output.checkpoint_seconds": 0.01}
    arguments = ["run", REFERENCE / "coupled_2d.toml", "--out", tmp_path, *flags(settings)]
    errors, status = stopped(arguments, lambda: any(tmp_path.glob("checkpoints/*/checkpoint.json")), how, before)
    if how == signal.SIGINT:
        assert status == 130 and "Traceback" not in errors
        assert thermo_fd.load_result(tmp_path)["status"] == "interrupted"
    assert cli(*arguments, ranks=after).stdout.count("Plots and report") == 1
    resumed, whole = (
        thermo_fd.load_result(tmp_path),
        thermo_fd.run(thermo_fd.load_case(REFERENCE / "coupled_2d.toml", settings)),
    )
    assert 0 < resumed["resumed_from"] < 0.2
    for name in ("series", "balance", "theta", "u", "v"):
        assert np.allclose(resumed.arrays[name], whole.arrays[name], rtol=0, atol=1e-8), name
    assert not (tmp_path / "checkpoints").exists()


def test_a_sweep_is_the_same_when_killed_on_two_ranks_and_in_two_processes(tmp_path):
    case, settings = (
        thermo_fd.example("coupled"),
        {"mesh.cells": [6, 6], "mollifier.radius": 0.4, "time.step": 0.05, "uq.samples": 8},
    )
    serial = thermo_fd.uq(thermo_fd.load_case(case, settings))["statistics"]

    def arguments(name):
        return ["uq", case, "--out", tmp_path / name, *flags(settings)]

    stopped(arguments("killed"), lambda: len(list(tmp_path.glob("killed/samples/*/*.npz"))) >= 3, signal.SIGKILL)
    cli(*arguments("killed"))
    assert 2 <= thermo_fd.load_result(tmp_path / "killed")["samples"]["reused"] < 8
    cli(*arguments("ranks"), ranks=2)
    cli(*arguments("jobs"), "--jobs", 2)
    for name in ("killed", "ranks", "jobs"):
        assert thermo_fd.load_result(tmp_path / name)["statistics"] == serial, name
    cli(*arguments("shared"), "--set", "uq.ranks_per_sample=2", ranks=2)
    shared = thermo_fd.load_result(tmp_path / "shared")["statistics"]
    assert shared["error_bound"]["mean"] == pytest.approx(serial["error_bound"]["mean"], rel=1e-6)


@pytest.mark.parametrize(
    ("setting", "status", "message"), [("mesh.cell=4", 2, "mesh.cell"), ("aggregation.rate=1e9", 1, "not finite")]
)
def test_an_error_under_mpiexec_is_told_once_and_does_not_hang(tmp_path, setting, status, message):
    done = cli("run", REFERENCE / "coupled_1d.toml", "--out", tmp_path, "--set", setting, ranks=2, status=status)
    assert done.stderr.count(message) == 1
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("sampling", [False, True], ids=["in the search", "in the sampling"])
def test_a_killed_fit_resumes_and_is_the_same_on_workers_and_ranks(tmp_path, sampling):
    case = thermo_fd.example("column")
    settings = {"estimate.posterior": True, "estimate.effective_draws": 100, "output.checkpoint_seconds": 0.001}
    whole = thermo_fd.estimate(thermo_fd.load_case(case, settings))
    arguments = ["estimate", case, "--out", tmp_path, *flags(settings)]
    least = 30_000 * sampling  # only a batch of draws makes so large a file
    stopped(
        arguments, lambda: any(p.stat().st_size > least for p in tmp_path.glob("evaluations/*/*.npz")), signal.SIGKILL
    )
    cli(*arguments, ranks=2) if sampling else cli(*arguments, "--jobs", 2)
    resumed = thermo_fd.load_result(tmp_path)
    assert resumed["reused_evaluations"] > 20 * sampling and not (tmp_path / "evaluations").exists()
    assert np.allclose(resumed.arrays["posterior_draws"], whole.arrays["posterior_draws"], rtol=1e-6)


def test_three_ranks_agree_with_one_over_many_steps_of_a_changing_matrix(tmp_path):
    keys = {"mesh.cells": [11, 9], "time.step": 0.025, "accuracy.check": False, "model.capacity": 1}
    case, settings = REFERENCE / "lens.toml", (f"--set={key}={json.dumps(value)}" for key, value in keys.items())
    cli("run", case, "--out", tmp_path, *settings, "--set=boundary.left.head={rate=0.5}", ranks=3)
    serial = thermo_fd.run(thermo_fd.load_case(case, keys | {"boundary.left.head": {"rate": 0.5}}))
    assert thermo_fd.load_result(tmp_path).arrays["u"] == pytest.approx(serial.arrays["u"], abs=1e-8)
