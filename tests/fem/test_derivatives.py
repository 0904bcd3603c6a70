import gc
import tracemalloc

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from oracle import plain_gradient
from support import EVERYTHING, changed, linear_case, small_coupled, taylor_rates

import thermo_fd
from thermo_fd.workbench import Workbench


def numbers(functions):
    return np.array([function.dat.data_ro[0] for function in functions])


def at(reduced, values):
    return [
        fd.Function(control.control.function_space(), val=v)
        for control, v in zip(reduced.controls, values, strict=True)
    ]


@pytest.fixture(scope="module")
def everything():
    return thermo_fd.Simulation(changed(EVERYTHING))


def test_value_and_gradient_match_the_plainly_taped_oracle():
    simulation = thermo_fd.Simulation(small_coupled(mesh__cells=[5, 5], time__step=0.2 / 3))
    value, gradient = plain_gradient(simulation, 5, 3)
    reduced = simulation.reduced_functional(
        lambda f: (f.theta * f.v[0] + f.u[1] ** 2) * fd.dx, list(simulation.case.parameters)
    )
    assert isinstance(reduced, pyadjoint.ReducedFunctional)
    assert float(reduced.functional) == pytest.approx(value, rel=1e-9)
    assert numbers(reduced.derivative()) == pytest.approx(gradient, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("name", list(changed(EVERYTHING).parameters))
def test_taylor_rate_of_each_parameter(everything, name):
    reduced = everything.reduced_functional("mixed", [name])
    value, slope, start = float(reduced.functional), numbers(reduced.derivative())[0], everything.case.parameters[name]
    moves = start * 0.02 / 2.0 ** np.arange(3)
    remainders = np.array([abs(reduced(at(reduced, [start + move])) - value - slope * move) for move in moves])
    assert abs(slope) > 1e-7
    # The quantity is linear in `scale`, which leaves no remainder to take a rate of.
    assert remainders.max() < 1e-12 if name == "scale" else np.log2(remainders[:-1] / remainders[1:]).min() >= 1.9


@pytest.mark.parametrize(
    "functional", ["probe", lambda f: (f.u[0] * f.theta + f.controls["speed"] * f.v[1] ** 2) * fd.dx]
)
def test_hessian_gives_third_order_remainders(everything, functional):
    first, second = taylor_rates(everything.reduced_functional(functional, list(everything.case.parameters)), size=1.0)
    assert first >= 1.9
    assert second >= 2.9


def test_a_field_control_and_a_functional_of_several_times(everything):
    x = everything.case.mesh.points[:, 0]
    fields = {"A1": 0.5 + x, "D1": 0.1 + 0.1 * x}

    def functional(early, late):
        return fd.assemble(early.u[0] ** 2 * fd.dx) * fd.assemble(late.v[0] * fd.dx)

    first, second = taylor_rates(
        everything.reduced_functional(functional, [*fields, "feed"], fields, [0.05, 0.2]), size=2.0
    )
    assert first >= 1.9
    assert second >= 2.9


def test_replay_equals_a_fresh_solve_and_tangent_equals_adjoint():
    names, values = ["K", "A2", "rate"], [0.3, 0.7, 1.0]
    reduced = thermo_fd.Simulation(small_coupled()).reduced_functional("settled", names)
    fresh = thermo_fd.sensitivity(small_coupled(model__K=0.3, model__A=[0.5, 0.7, 1.5], aggregation__rate=1.0))
    assert reduced(at(reduced, values)) == pytest.approx(fresh["quantities"]["settled"], rel=1e-12)
    gradient = numbers(reduced.derivative())
    assert gradient == pytest.approx([fresh["gradient"]["settled"][name] for name in names], rel=1e-8)
    assert reduced.tlm(at(reduced, [1.0, 2.0, 3.0])) == pytest.approx(gradient @ [1, 2, 3], rel=1e-8)
    assert not pyadjoint.annotate_tape()
    assert not pyadjoint.get_working_tape().get_blocks()


def test_a_zero_coefficient_keeps_its_term_when_differentiated():
    case = small_coupled(model__T=0, model__F=0, model__B=0, aggregation__rate=0)
    simulation, names = thermo_fd.Simulation(case), ["T1", "F1", "B1", "rate"]
    gradient = numbers(
        simulation.reduced_functional(lambda f: f.theta * (f.u[0] + f.theta) * fd.dx, names).derivative()
    )
    for name, slope in zip(names, gradient, strict=True):
        ends = [
            simulation.reduced_functional(lambda f: f.theta * (f.u[0] + f.theta) * fd.dx, ["K"], {name: v})
            for v in (1e-3, -1e-3)
        ]
        assert slope != 0
        assert slope == pytest.approx((ends[0].functional - ends[1].functional) / 2e-3, rel=1e-4)


@pytest.mark.parametrize("memory", [0.001, 0.04])
def test_checkpointing_gives_the_same_derivatives_away_from_the_taped_point(everything, memory):
    found = []
    for simulation in (everything, thermo_fd.Simulation(changed(EVERYTHING, solver__memory_mib=memory))):
        reduced = simulation.reduced_functional("mixed", ["A1", "speed"])
        point = at(reduced, [0.9, 0.4])
        found.append(
            [
                reduced(point),
                *numbers(reduced.derivative()),
                *numbers(reduced.derivative()),
                reduced.tlm(point),
                *numbers(reduced.hessian(point)),
            ]
        )
    assert reduced.tape.get_blocks()[0].run._trajectory._stored is None
    assert found[1] == pytest.approx(found[0], rel=1e-7)


def test_memory_stays_within_the_budget_and_flat_over_evaluations():
    simulation = thermo_fd.Simulation(linear_case(cells=2000, step=0.001, solver__memory_mib=2))
    reduced = simulation.reduced_functional("deposit", ["A1"])
    reduced.derivative()
    tracemalloc.start()
    held = []
    for value in (0.5, 0.6, 0.7):
        reduced(at(reduced, [value]))
        reduced.derivative()
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * 2**20  # all 400 steps would take 19 MiB
    assert held[2] - held[1] < 100_000


def test_a_parameter_that_moves_a_jump_in_space_is_named():
    case = linear_case(parameters={"edge": 0.5}, model__A="pulse(x, 0, edge)")
    assert any("edge" in warning for warning in thermo_fd.sensitivity(case).warnings)


def test_a_solve_that_needs_no_iteration_leaves_nothing_behind():
    """θ is steady, so its first guesses are exact. A change in v alone must then leave θ as it is."""
    simulation = Workbench(small_coupled(initial__theta=1, model__T=0.0, solver__petsc={"ksp_type": "gmres"}))
    shift = np.zeros((7, 81))
    shift[6] = 1
    assert not simulation.linearise(None, [0.2]).tangent(shift)[0, 0].any()
