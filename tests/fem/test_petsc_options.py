import pytest
from support import column, linear_case

import thermo_fd
from thermo_fd import InputError


def retained(**options):
    return thermo_fd.Simulation(column(solver__petsc=options)).solve().quantities["retained"]


def test_options_that_solve_another_system_are_refused():
    with pytest.raises(InputError, match="solver.petsc.*do not solve"):
        retained(pc_type="cholesky")
    with pytest.raises(InputError, match="solver.petsc.*do not solve"):
        retained(ksp_type="preonly", pc_type="jacobi")
    # On a line, an incomplete factorisation is complete. On a square it is not.
    assert retained(ksp_type="preonly", pc_type="ilu") == pytest.approx(0.895, abs=1e-3)
    with pytest.raises(InputError, match="solver.petsc.*do not solve"):
        thermo_fd.run(linear_case(2, solver__petsc={"ksp_type": "preonly", "pc_type": "ilu"}))
    with pytest.raises(InputError, match="solver.petsc"):
        retained(ksp_type="fgmres", ksp_pc_side="left")


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"ksp_pc_side": "left"},
        {"ksp_type": "gmres", "ksp_atol": 1e-12},
        {"ksp_monitor": False},
    ],
)
def test_ordinary_options_give_the_answer(options):
    assert retained(**options) == pytest.approx(0.895, abs=1e-3)


def test_a_monitor_prints_and_an_absolute_tolerance_is_used(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = []
    for extra in ({}, {"ksp_atol": 1e-9}):
        retained(ksp_type="gmres", pc_type="jacobi", ksp_monitor=True, **extra)
        lines.append(capfd.readouterr().out.count("KSP Residual norm"))
    assert lines[0] > lines[1] > 0
    assert not list(tmp_path.iterdir())
