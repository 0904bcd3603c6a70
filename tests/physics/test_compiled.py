"""Compiled steps against the same programs in NumPy and PETSc."""

import numpy as np
import pytest
from support import EVERYTHING, OPEN, REFERENCE, box, changed, column, small_coupled

import thermo_fd
from thermo_fd import ComputationError, ResultWarning
from thermo_fd.arrays import compiler, native


def random_column(seed):
    rng = np.random.default_rng(seed)

    def some(**tables):
        return {name: value for name, value in tables.items() if rng.random() < 0.6}

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    model = {"species": pick(1, 3), "D": pick(0.1, "0.1 + 0.1 * u^2"), "A": rng.random(), "B": pick(0.2, "0.1 + t * x")}
    model |= some(capacity=1.5, decay=0.3, velocity=[0.5], F=0.2, T=0.1) | {"coupling": pick("printed", "conservative")}
    return changed(
        {
            "parameters": {"stop": 0.13},
            "mesh": box(pick(9, 30, 700)),
            "time": {"end": 0.3, "step": 0.02, "scheme": pick("euler", "bdf2")},
            "model": model,
            "mollifier": {"radius": 0.3},
            "initial": {"theta": "1 + x^2", "u": "x / i"},
            "boundary": {"left": {"u": {pick("value", "inflow"): "pulse(t, 0, stop)"}}, **some(right={"u": "outflow"})},
            "quantities": {"q": {"integral": "u1^2 + v1 * theta", "cumulative": bool(pick(0, 1))}},
            **some(aggregation={"kernel": "brownian", "rate": 0.2, "breakup": 0.3}, sites={"s": {"A": "exp(-x)"}}),
            **some(
                medium={"porosity": "0.4 - 0.1 * x", "dispersivity": 0.05}, solutes={"salt": {"D": 0.1, "source": "u1"}}
            ),
        }
    )


def everything_about(case):
    simulation, name = thermo_fd.Simulation(case), next(iter(case.quantities))
    reduced = simulation.reduced_functional(name, case.variable_parameters())
    point, run = [control.control for control in reduced.controls], thermo_fd.run(case).arrays
    slopes, curvatures = ([f.dat.data_ro[0] for f in found] for found in (reduced.derivative(), reduced.hessian(point)))
    return [
        run["u"],
        run["series"],
        run["balance"],
        np.array(slopes),
        np.array(curvatures),
        np.array(reduced.tlm(point)),
    ]


@pytest.mark.parametrize("which", [*range(5), "open", "everything"])
def test_compiled_and_uncompiled_values_and_derivatives_agree(which):
    case = changed({"open": OPEN, "everything": EVERYTHING}[which]) if isinstance(which, str) else random_column(which)
    plain = changed(
        case, solver={"compile": False, "petsc": {"pc_type": "lu"}} if case.mesh.dimension > 1 else {"compile": False}
    )
    for ours, theirs in zip(
        everything_about(changed(case, solver__compile=True)), everything_about(plain), strict=True
    ):
        assert np.abs(ours - theirs).max() <= 1e-10 * np.abs(theirs).max()


def test_a_column_matches_the_plain_c_program_and_new_values_or_meshes_compile_nothing(monkeypatch):
    simulation = thermo_fd.Simulation(changed(REFERENCE / "blocking.toml"))
    assert simulation.solve().quantities["outlet"] == pytest.approx(0.4414349918, rel=1e-9)
    known = compiler.library.cache_info().currsize
    assert simulation.solve({"A1": 2, "capacity1": 1}).quantities["outlet"] > 0.44
    thermo_fd.Simulation(changed(REFERENCE / "blocking.toml", mesh__cells=[77], time__step=0.01)).solve()
    assert 0 < known == compiler.library.cache_info().currsize


def test_an_error_in_compiled_steps_names_the_time_and_the_field():
    with pytest.raises(ComputationError, match=r"u1 is not finite at t = 0\.05"):
        thermo_fd.Simulation(column(source__u="sqrt(0.9 - u1)")).solve()
    with pytest.raises(ComputationError, match=r"u[123] is not finite at t = 0\.0"):
        thermo_fd.run(small_coupled(aggregation__rate=1e9, time__step=0.001))


def test_with_no_compiler_a_run_says_so_and_goes_on(monkeypatch, tmp_path):
    monkeypatch.setenv("CC", str(tmp_path / "absent"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(native, "library", compiler.library.__wrapped__)
    with pytest.warns(ResultWarning, match="C compiler failed"):
        assert thermo_fd.Simulation(column()).solve().quantities["retained"] == pytest.approx(0.895, abs=1e-3)
