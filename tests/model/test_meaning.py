"""Cases that do not say what their author meant, and derivatives that would be wrongly zero."""

import numpy as np
import pytest
from support import REFERENCE, SHARED, changed, column, fault, needs_shared, said

import thermo_fd
from thermo_fd import ResultWarning

INLET = {"left": {"u": {"inflow": "pulse(t, 0, 2)"}}}


def test_a_forgotten_outlet_is_named_and_no_bound_is_blamed():
    result = thermo_fd.estimate(column(boundary=INLET, estimate__refine=False))
    assert said(result, "boundary.right.u", "not given")
    assert not said(result, "sits on its bound")


def test_the_side_walls_of_a_column_are_named():
    flat = {"mesh": {"shape": "rectangle", "size": [10, 1], "cells": [100, 4]}, "model__velocity": ["speed", 0]}
    case = column(**flat, quantities={}, observations=[], estimate={})
    assert said(thermo_fd.check(case), "boundary.bottom.u", "boundary.top.u")
    assert not thermo_fd.check(changed(case, boundary__top__u="no-flux", boundary__bottom__u={"value": 0})).warnings


def test_an_inflow_wall_lets_out_what_reaches_it_and_an_outflow_that_takes_in_is_named():
    reversing = column(
        model__velocity=["speed * (1 - 2 * step(t - 1.5))"], boundary__left__u={"inflow": 1}, model__A=0, estimate={}
    )
    assert said(thermo_fd.check(reversing), "boundary.right.u", "water enters")
    result = thermo_fd.run(
        changed(reversing, boundary__right__u={"inflow": 0}, quantities={"u": {"value": "u1", "at": [0]}})
    )
    assert result.arrays["series"].min() > -1e-3 and result.arrays["series"].max() < 1.001
    assert result["mass_balance"]["out"] == pytest.approx(7.5, rel=1e-3)
    assert result["mass_balance"]["closure"] < 1e-10 and not said(result, "boundary")


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"parameters__sped": 2.5}, ["parameters.sped", "Did you mean 'speed'"]),
        ({"parameters__A": 2.5}, ["parameters.A:", "'A1'"]),
        ({"parameters__k": 1, "definitions__idle": "2 * k"}, ["parameters.k:"]),
        ({"experiments__slow__parameters__speed": 1}, ["experiments.slow:", "ignored"]),
        (
            {"experiments__slow__estimate__starts": 2, "observations__0__experiment": "slow"},
            ["experiments.slow.estimate"],
        ),
        ({"experiments__slow__parameters__sped": 1, "observations__0__experiment": "slow"}, ["slow.parameters.sped"]),
        ({"boundary__left__u": {"inflow": "pulse(t, 2, 0)"}}, ["boundary.left.u.inflow", "always 0"]),
        ({"boundary__left__u": {"inflow": "pulse(t, 60, 120)"}}, ["boundary.left.u.inflow", "time.end"]),
        ({"parameters__speed": -5}, ["boundary.left.u", "no water enters"]),
        ({"solutes__salt__D": 1}, ["boundary.right.salt", "piles up"]),
    ],
)
def test_what_is_ignored_or_empty_is_named(overrides, words):
    assert said(thermo_fd.check(column(**overrides)), *words)


@pytest.mark.parametrize("path", sorted(REFERENCE.glob("*.toml")), ids=lambda path: path.stem)
def test_the_reference_cases_get_no_warning(path):
    assert not thermo_fd.check(path).warnings


@needs_shared
@pytest.mark.parametrize("name", ["tritium", "sand_step", "latex"])
def test_the_measured_cases_get_no_warning(name):
    assert not thermo_fd.check(SHARED / "reference" / f"{name}.toml").warnings


def test_edges_that_coincide_keep_their_derivatives():
    result = thermo_fd.sensitivity(fault("edge_gradient"))
    assert [result["gradient"]["retained"][name] for name in ("dur", "t_on")] == pytest.approx(
        [1.355, -0.999], abs=0.003
    )
    assert said(result, "t_on", "one-sided") and not said(result, "by dur")
    assert said(result, "quantities.fouled_length", "jumps with the solution")


def test_an_edge_on_the_end_of_the_run_has_its_derivative_from_the_left():
    case = fault("edge_gradient", parameters__dur=5.0, quantities={"fed": {"integral": "u1 + v1"}})
    assert thermo_fd.sensitivity(case)["gradient"]["fed"]["dur"] == pytest.approx(5, rel=1e-3)


def test_a_corner_or_a_jump_is_named_where_a_functional_is_taped():
    simulation = thermo_fd.Simulation(
        column(parameters__k=0.0, model__A="0.2 + abs(k)", model__B="step(u1 - 0.5)", estimate={})
    )
    with pytest.warns(ResultWarning) as caught:
        simulation.reduced_functional("retained", ["k"])
    assert sorted(str(warning.message)[:7] for warning in caught) == ["model.A", "model.B"]


def test_adjoining_pulses_give_the_answer_of_one():
    pieces = " + ".join(f"pulse(t, {0.05 * k!r}, {0.05 * k + 0.05!r})" for k in range(40))
    one, many = (column(model__D=0.3, **more) for more in ({}, {"boundary__left__u": {"inflow": pieces}}))
    assert np.allclose(
        thermo_fd.Simulation(many).solve(time=1.5).u, thermo_fd.Simulation(one).solve(time=1.5).u, atol=1e-12
    )
    stairs = " + ".join(f"{k} * pulse(t, {k / 20}, {(k + 1) / 20})" for k in range(40))
    assert said(thermo_fd.check(column(boundary__left__u={"inflow": stairs})), "starts afresh", "time.step")
