"""Where pyadjoint, UFL and PETSc do not behave as one would assume."""

import firedrake as fd
import pyadjoint
import pytest
from support import changed, fault, python, taylor_rates

import thermo_fd

COLUMN = {
    "mesh": {"shape": "interval", "size": [10.0], "cells": [20]},
    "time": {"end": 1, "step": 0.1},
    "boundary": {"left": {"u": {"inflow": 1}}, "right": {"u": "outflow"}},
    "quantities": {"m": {"integral": "v1"}},
    "model": {"species": 1, "D": 1, "A": 0.5, "velocity": [2]},
}


def square(side, cells, **overrides):
    mesh = {"shape": "rectangle", "size": [side, side], "cells": [cells, cells]}
    return changed(COLUMN, mesh=mesh, model__D=0.05 * side**2, model__velocity=[0.3 * side, 0], **overrides)


def slope(reduced):
    return reduced.derivative()[0].dat.data_ro[0]


@pytest.mark.parametrize("side", [1000, 0.01])
def test_an_optimiser_finds_a_rate_in_any_unit_of_length(side):
    simulation = thermo_fd.Simulation(square(side, 6))
    target = simulation.solve({"A1": 1.5}).quantities["m"]
    reduced = simulation.reduced_functional(lambda f: (fd.assemble(f.v[0] * fd.dx) / target - 1) ** 2, ["A1"])
    assert pyadjoint.minimize(reduced).dat.data_ro[0] == pytest.approx(1.5, rel=1e-3)


def test_a_restored_tape_has_the_gradient_of_its_own_point():
    reduced = thermo_fd.Simulation(COLUMN).reduced_functional("m", ["A1"])
    first, saved = slope(reduced), reduced.tape.checkpoint_block_vars(reduced.controls)
    reduced([fd.Function(reduced.controls[0].function_space(), val=3.0)])
    assert slope(reduced) < first / 2
    reduced.tape.restore_block_vars(saved)
    assert slope(reduced) == pytest.approx(first, rel=1e-12)


@pytest.mark.parametrize(
    ("formula", "p"),
    [
        ("1 / (1 + exp(100 * (x - p)))", 2.01),
        ("(1 + exp(100 * (x - p)))^(-n)", 2.01),
        ("1 + tanh(100 * (x - p))", 2.01),
        ("min(p / x, 5)", 0.9),
        ("min(p / v1, 1)", 0.1),
        ("max(log(p * x), 0.1)", 1.1),
        ("exp(-p / x) + erfc(p / x)", 1.1),
        ("0.5 + p^n", 0.0),
    ],
)
def test_a_formula_that_is_flat_where_a_part_is_infinite_has_a_derivative(formula, p):
    simulation = thermo_fd.Simulation(changed(COLUMN, parameters={"p": p, "n": 1.0}, model__A=formula))
    high, low = (simulation.solve({"p": p + step}).quantities["m"] for step in (1e-6, -1e-6))
    assert slope(simulation.reduced_functional("m", ["p"])) == pytest.approx((high - low) / 2e-6, rel=1e-5)


def test_a_logistic_ramp_has_a_hessian():
    case = changed(COLUMN, parameters={"p": 2.01}, model__A="1 / (1 + exp(100 * (x - p)))")
    assert taylor_rates(thermo_fd.Simulation(case).reduced_functional("m", ["p"]), size=1e-3)[1] >= 2.9


def test_a_ramp_in_the_size_has_a_derivative():
    result = thermo_fd.sensitivity(fault("runs/gradient_through_a_tanh_ramp"))
    assert abs(result["gradient"]["N"]["m"] - 0.0024822) <= result["gradient_errors"]["N"]["m"] < 1e-4


@pytest.mark.parametrize("side", [50, 200])
def test_the_manuals_solver_options_solve_in_any_unit_of_length(side):
    case = square(side, 40, time__step=0.25)
    options = {"ksp_type": "gmres", "pc_type": "gamg", "ksp_rtol": 1e-9}
    own, plain = (thermo_fd.Simulation(c).solve().quantities["m"] for c in (changed(case, solver__petsc=options), case))
    assert own == pytest.approx(plain, rel=1e-7)


def test_dropped_simulations_give_their_memory_back_on_two_ranks():
    script = f"""
import gc, resource, thermo_fd
case, sizes = thermo_fd.load_case({dict(square(1, 150, time__step=0.5).written)}), []
for _ in range(7):
    thermo_fd.Simulation(case).solve()
    gc.collect()
    sizes.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
assert sizes[-1] - sizes[2] < 25, sizes
"""
    python("-c", script, ranks=2)
