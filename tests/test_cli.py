import os
import pty
import re
import shutil
import subprocess
import termios

import pytest
from support import ENVIRONMENT, REFERENCE, cli, command, python

import thermo_fd
from thermo_fd import progress
from thermo_fd.cli import main
from thermo_fd.inputs.case.examples import examples
from thermo_fd.launcher import replace_unusable_caches


@pytest.mark.parametrize("name", examples())
def test_each_example_is_listed_written_out_and_valid(name, tmp_path, capsys):
    assert main(["example"]) == 0
    assert name in capsys.readouterr().out
    assert main(["example", name, "--out", str(tmp_path)]) == 0
    assert main(["check", str(tmp_path / f"{name}.toml")]) == 0
    printed = capsys.readouterr()
    assert ("Damköhler" in printed.out or name == "soret_cell") and "unknowns" in printed.out
    assert not printed.err
    (tmp_path / f"{name}.toml").write_text("edited")
    assert main(["example", name, "--out", str(tmp_path)]) == 2


@pytest.mark.parametrize(
    "arguments", [["--help"], ["run", str(REFERENCE / "coupled_2d.toml"), "--out", "unused", "--set", "time.stp=1"]]
)
def test_help_and_a_typo_import_nothing_slow(arguments):
    imported = python("-X", "importtime", "-m", "thermo_fd", *arguments, status=2 * (len(arguments) > 1)).stderr
    assert "thermo_fd.cli" in imported
    assert not any(slow in imported for slow in ("firedrake", "scipy", "matplotlib", "chaospy", "mpi4py", "Traceback"))


def test_set_takes_toml_values_and_bare_words(tmp_path, capsys):
    arguments = ["run", str(REFERENCE / "coupled_1d.toml"), "--out", str(tmp_path), "--set", "time.step=0.05"]
    assert main([*arguments, "--set", "mesh.cells=[8"]) == 2
    assert "--set mesh.cells" in capsys.readouterr().err
    assert main([*arguments, "--set", "mesh.cells=[8]", "--set", "time.scheme=bdf2", "--set", "model.D.1=0.5"]) == 0
    summary = thermo_fd.load_result(tmp_path).summary
    assert (summary["case"]["mesh"]["cells"], summary["case"]["time"]["scheme"], summary["parameters"]["D2"]) == (
        [8],
        "bdf2",
        0.5,
    )


def test_a_bar_shows_on_a_terminal_and_a_short_command_says_nothing_elsewhere(tmp_path):
    assert not cli("run", thermo_fd.example("column"), "--out", tmp_path).stderr
    script = "import time; from thermo_fd.progress import track; [time.sleep(0.3) for _ in track(range(5), 'Solving')]"
    assert not python("-c", script).stderr
    reader, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    subprocess.run(command("-c", script), stderr=terminal, env=ENVIRONMENT, check=True)
    shown = os.read(reader, 4096).decode()
    os.close(reader)
    os.close(terminal)
    assert "Solving" in shown and "<00:0" in shown


def test_a_long_command_tells_its_progress_to_a_pipe_and_to_its_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_FIRST_PAUSE", 0.005)
    assert main(["estimate", str(thermo_fd.example("column")), "--out", str(tmp_path)]) == 0
    for log in (capsys.readouterr().err, (tmp_path / "progress.log").read_text()):
        assert re.search(r"^progress: 0:0\d:\d\d Solves of the fit: [1-9]", log, re.MULTILINE) and "\r" not in log
    assert not progress._counts


def run_with(folder, **variables):
    arguments = command("-m", "thermo_fd", "run", thermo_fd.example("column"), "--out", folder / "out")
    return subprocess.run(arguments, env=ENVIRONMENT | variables, capture_output=True, text=True, timeout=600)


def test_a_cache_that_cannot_be_written_gives_way_to_a_temporary_one(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "scratch").mkdir()
    blocked = dict.fromkeys(("XDG_CACHE_HOME", "PYOP2_CACHE_DIR"), str(tmp_path / "file" / "cache"))
    done = run_with(tmp_path, TMPDIR=str(tmp_path / "scratch"), **blocked)
    assert done.returncode == 0 and all(line.startswith("progress:") for line in done.stderr.splitlines())
    assert not list((tmp_path / "scratch").glob("thermo_fd*"))


def test_a_cache_is_moved_only_if_its_disk_is_full(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {**os.environ, "XDG_CACHE_HOME": str(tmp_path / "new")})
    replace_unusable_caches()
    assert os.environ["XDG_CACHE_HOME"] == str(tmp_path / "new") and not list(tmp_path.iterdir())
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=4096) if path == tmp_path else usage)
    replace_unusable_caches()
    assert "thermo_fd-cache-" in os.environ["XDG_CACHE_HOME"]


def test_a_missing_compiler_is_named(tmp_path):
    done = run_with(tmp_path, OMPI_CC=str(tmp_path / "absent"))
    assert done.returncode == 1 and re.search(r"needs the C compiler \S*mpicc", done.stderr)
    assert "Traceback" not in done.stderr
