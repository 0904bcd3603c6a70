import os
import pty
import subprocess
import termios

import pytest
from support import ENVIRONMENT, REFERENCE, cli, command, python

import thermo_fd
from thermo_fd.cli import main
from thermo_fd.io.case.examples import examples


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


def test_progress_shows_on_a_terminal_and_nowhere_else(tmp_path):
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
