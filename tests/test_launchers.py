"""Whatever started the command, it runs, and each message is told once."""

import subprocess
import sys
from pathlib import Path

from support import ENVIRONMENT, FAULTS, MPIEXEC, python

from thermo_fd.launcher import environment_of_a_lone_process

SCRIPT = Path(sys.executable).with_name("thermo-fd")
SWEEP = ["uq", FAULTS / "uq_moments.toml", "--jobs", "2", "--set", "uq.samples=6", "--out"]
TYPO = ["check", FAULTS / "uq_moments.toml", "--set", "time.stp=1"]


def start(*words, cwd=None, **variables):
    return subprocess.run(
        list(map(str, words)), env=ENVIRONMENT | variables, capture_output=True, text=True, timeout=200, cwd=cwd
    )


def test_jobs_run_under_a_launcher_and_beside_a_file_that_hides_a_standard_module(tmp_path):
    (tmp_path / "signal.py").write_text("raise SystemExit('the wrong signal module')")
    done = start(MPIEXEC, "-n", 1, SCRIPT, *SWEEP, "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "From 6 samples" in done.stdout


def test_workers_keep_the_users_compiler_but_not_the_rank(monkeypatch):
    own = {"OMPI_CC": "gcc-13", "OMPI_CFLAGS": "-O1", "OMPI_MCA_btl": "self,sm", "OMPI_ALLOW_RUN_AS_ROOT": "1"}
    launched = {"OMPI_COMM_WORLD_RANK": "1", "OMPI_COMMAND": "python", "PMIX_RANK": "1", "OMPI_MCA_ess": "env"}
    for name, value in (own | launched).items():
        monkeypatch.setenv(name, value)
    kept = environment_of_a_lone_process()
    assert own.items() <= kept.items() and not launched.keys() & kept.keys()


def test_a_stale_rank_variable_does_not_silence_an_error():
    done = start(SCRIPT, *TYPO, PMI_RANK="1")
    assert (done.returncode, done.stderr.count("time.stp")) == (2, 1)


def test_ranks_that_have_only_pmix_variables_speak_once():
    hidden = ["env", "-u", "OMPI_COMM_WORLD_RANK", "-u", "OMPI_COMM_WORLD_SIZE"]
    assert start(MPIEXEC, "-n", 2, *hidden, SCRIPT, *TYPO).stderr.count("time.stp") == 1


def test_each_communicator_has_its_own_speaker():
    script = (
        "import thermo_fd; from mpi4py import MPI\n"
        "case = thermo_fd.load_case(thermo_fd.example('column'), {'mesh.cells': [5]})\n"
        "if MPI.COMM_WORLD.rank == 1: thermo_fd.run(case, comm=MPI.COMM_SELF)\n"
        "else: import firedrake"
    )
    assert python("-c", script, ranks=2).stderr.count("cell Péclet number is") == 1
