"""The install script's choices. Its stages take minutes, so a stand-in for conda records its call and fails."""

import configparser
import os
import re
import shutil
import subprocess

import pytest
from packaging.requirements import Requirement
from support import ROOT

TOOLS = ("bash", "cat", "dirname", "getconf", "grep", "mkdir", "mv", "rm", "sed", "tail", "touch", "uname")


@pytest.fixture
def machine(tmp_path):
    """A machine with a shell's tools, and neither apt nor conda."""
    (tmp_path / "bin").mkdir()
    for tool in TOOLS:
        (tmp_path / "bin" / tool).symlink_to(shutil.which(tool))
    return tmp_path


def add_conda(machine, name="conda"):
    path = machine / "bin" / name
    path.write_text(f'#!/bin/sh\necho "$@" >>{machine}/calls\necho "the network is down"\nexit 1\n')
    path.chmod(0o755)


def mark_done(machine, route, stage):
    folder = machine / "home" / f"firedrake-2026.10.0-{route}" / "done"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / stage).touch()


def install(machine, *arguments, **variables):
    environment = {"PATH": str(machine / "bin"), "THERMO_FD_HOME": str(machine / "home"), **variables}
    script = ROOT / "scripts" / "install_firedrake.sh"
    return subprocess.run([script, *arguments], env=environment, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize("name", ["micromamba", "mamba", "conda"])
def test_any_conda_is_asked_for_conda_forge_alone_and_its_failure_is_shown(machine, name):
    add_conda(machine, name)
    done = install(machine)
    assert done.returncode == 1 and "the network is down" in done.stderr and "resume" in done.stderr
    call = (machine / "calls").read_text()
    assert "--override-channels --channel conda-forge python=3.11 petsc=3.26.0=real* " in call


def test_a_finished_stage_is_not_run_again(machine):
    add_conda(machine)
    mark_done(machine, "conda", "create_environment")
    assert install(machine).stdout.startswith("[2/5]")
    assert not (machine / "calls").exists()


def test_with_no_conda_the_quicker_way_is_named_first(machine):
    done = install(machine)
    assert done.stdout.startswith("Installing micromamba, mamba or conda first would be quicker")
    assert done.returncode == 1 and "no apt" in done.stderr


@pytest.mark.parametrize(("finished", "has_conda"), [("apt", True), ("conda", False)])
def test_a_finished_build_of_either_kind_is_reused(machine, finished, has_conda):
    if has_conda:
        add_conda(machine)
    mark_done(machine, finished, "check_firedrake")
    done = install(machine)
    assert done.returncode == 0 and done.stdout.rstrip().endswith(f"-{finished}")


def test_a_variable_chooses_the_route(machine):
    mark_done(machine, "conda", "check_firedrake")
    assert install(machine, "--python", THERMO_FD_ROUTE="apt").stdout.endswith(f"-apt{os.sep}venv/bin/python\n")
    assert "must be conda or apt" in install(machine, THERMO_FD_ROUTE="spack").stderr


def pins():
    return dict(re.findall(r"^([\w-]+)==(\S+)", (ROOT / "scripts" / "constraints.txt").read_text(), re.M))


def test_conda_and_pip_pin_the_same_versions():
    """Else pip would replace a package that PETSc is linked with."""
    conda = dict(re.findall(r"^  - ([\w-]+)=([\d.]+)", (ROOT / "environment.yml").read_text(), re.M))
    shared = conda.keys() & pins().keys()
    assert {"numpy", "mpi4py", "petsc4py"} <= shared
    assert {name: conda[name] for name in shared} == {name: pins()[name] for name in shared}


@pytest.mark.parametrize("name", ["firedrake", "loopy", "pyadjoint-ad"])
def test_libraries_whose_internals_are_used_are_bound_to_the_tested_series(name):
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    required = {r.name: r.specifier for r in map(Requirement, setup["options"]["install_requires"].split())}
    year = int(pins()[name].split(".")[0])
    assert pins()[name] in required[name] and f"{year + 1}.1" not in required[name]
