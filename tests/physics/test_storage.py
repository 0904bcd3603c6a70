"""Isotherms, and whatever else is stored inside the time derivative."""

import numpy as np
import pytest
import sympy
from support import box, changed, fault, l2_errors, said, taylor_rates

import thermo_fd

FIXED = {"accuracy": {"check": False}, "mesh__cells": [200], "time__step": 0.02, "time__scheme": "bdf2"}


def sorbing(sorbed, **overrides):
    """It is fed 8."""
    return fault("freundlich", **{**FIXED, "medium__retardation": 1, "medium__sorbed": sorbed, **overrides})


def test_a_retardation_that_uses_another_field_keeps_the_mass():
    result = thermo_fd.run(fault("salt_retardation", **FIXED))
    assert result["quantities"]["recovered"] == pytest.approx(8, rel=1e-9)
    assert abs(result["mass_balance"]["medium_change"]) < 1e-12 and not result.warnings


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_a_retardation_that_jumps_in_time_releases_what_it_held(scheme):
    closed = {"left": {"u": "no-flux"}, "right": {"u": "no-flux"}}
    tables = {"mesh": box(4), "time": {"end": 1, "step": 0.1, "scheme": scheme}, "model": {"species": 1, "D": 1}}
    tables |= {"medium": {"retardation": "2 + t + 4 * pulse(t, 0, 0.55)"}, "initial": {"u": 1}, "boundary": closed}
    result = thermo_fd.run(tables)
    assert result.arrays["u"] == pytest.approx(2, rel=1e-12) and result["mass_balance"]["closure"] < 1e-12


@pytest.mark.parametrize(
    ("sorbed", "effluent", "recovered"), [("1.5 * u^0.5", 0.5199, 7.025), ("4 * u / (1 + 2 * u)", 0.4805, 7.561)]
)
def test_freundlich_and_langmuir_match_an_independent_solver(sorbed, effluent, recovered):
    result = thermo_fd.run(sorbing(sorbed))
    assert result["quantities"] == pytest.approx({"effluent": effluent, "recovered": recovered}, rel=1e-3)
    assert result["mass_balance"]["closure"] < 1e-10 and not result.warnings


def test_a_linear_isotherm_is_a_retardation():
    held, retarded = (
        thermo_fd.Simulation(case).solve().u for case in (sorbing("0.7 * u"), sorbing(0, medium__retardation=1.7))
    )
    assert held == pytest.approx(retarded, abs=1e-12)


@pytest.mark.parametrize(
    "sorbed", ["3 * u^0.15", "200 * u^0.9", "5 * u^3", "1e4 * u / (1 + 1e4 * u)", "u^2 / (0.01 + u^2)", "table(u)"]
)
@pytest.mark.parametrize(("step", "inlet"), [(0.05, "inflow"), (2.0, "value")])
def test_steep_isotherms_and_long_steps_keep_the_mass(sorbed, step, inlet):
    keys = {"curves": {"table": {"points": [[0, 0], [0.1, 1], [0.5, 1.2], [0.6, 3]]}}, "time__step": step}
    keys |= {"boundary__left__u": {inlet: "pulse(t, 0, 4)"}, "time__scheme": "euler", "solver__compile": False}
    result = thermo_fd.run(sorbing(sorbed, mesh__cells=[60], time__end=8, **keys))
    assert result["mass_balance"]["closure"] < 1e-9 and result.arrays["u"].max() < 1.001


@pytest.mark.parametrize("unit", [1e-12, 1e15])
def test_the_unit_of_concentration_does_not_matter(unit):
    feed = {"inflow": f"{unit} * pulse(t, 0, 4)"}
    found = thermo_fd.Simulation(sorbing(f"{1.5 * unit**0.5} * u^0.5", boundary__left__u=feed)).solve()
    assert found.quantities["effluent"] / unit == pytest.approx(0.52016046, rel=1e-7)


def competing(**overrides):
    """Two colloids and a solute share one Langmuir site, nearly full, which a deposit covers and heat empties."""
    free = "(1 + b * (u1 + 2 * u2 + salt))"
    feed = {"u": {"inflow": "pulse(t, 0, 0.6)"}, "salt": {"value": "1 + t"}}
    tables = {
        "parameters": {"b": 5.0, "k": 1.5, "p": 0.6},
        "mesh": box(8, 2),
        "time": {"end": 1.0, "step": 0.1, "scheme": "bdf2"},
        "medium": {"porosity": 0.4, "darcy_flux": [0.5, 0], "dispersivity": 0.1, "retardation": "1 + salt * theta"},
        "model": {"species": 2, "D": 0.02, "A": 0.3, "stabilisation": "supg"},
        "solutes": {"salt": {"D": 0.05, "sorbed": f"8 * salt / {free}"}},
        "initial": {"theta": "1 + x"},
        "boundary": {"left": feed, "right": {"u": "outflow", "salt": "outflow"}, "top": {"u": "no-flux"}},
        "quantities": {"passed": {"flux": "u1", "through": "right", "cumulative": True}},
    }
    tables["medium"] |= {"sorbed": f"k * u^p / (1 + v1) + 8 * u / {free}", "sorbed_decay": 0.2}
    return changed(tables, **overrides)


def test_competing_isotherms_keep_each_mass_and_compile():
    runs = [thermo_fd.run(competing(accuracy__check=False, solver__compile=choice)) for choice in (False, True)]
    assert runs[0]["quantities"] == pytest.approx(runs[1]["quantities"], rel=1e-9)
    assert max(runs[0]["mass_balance"]["closure"], runs[0]["solute_balances"]["salt"]["closure"]) < 1e-9


@pytest.mark.parametrize("exponent", [0.5, 0.8, 1.5])
def test_the_gradient_by_an_isotherm_and_its_exponent_is_exact(exponent):
    simulation = thermo_fd.Simulation(sorbing("k * u^p", parameters={"k": 1.5, "p": exponent}, mesh__cells=[60]))
    for names in (["p"], ["k", "p", "dispersivity", "porosity"]):
        assert taylor_rates(simulation.reduced_functional("effluent", names))[0] >= 1.9


def test_hessians_pass_through_competing_isotherms():
    case = competing(
        initial__u=0.3, solutes__salt__initial=1, boundary__left__u={"inflow": 1}, boundary__bottom={"u": "no-flux"}
    )
    reduced = thermo_fd.Simulation(case).reduced_functional("passed", ["b", "k", "p", "A1", "sorbed_decay1", "salt_D"])
    first, second = taylor_rates(reduced, size=0.1)
    assert first >= 1.9 and second >= 2.9


def test_a_manufactured_solution_shows_order_two():
    x, t = sympy.symbols("x t")
    u = 1 + sympy.sin(3 * x + t) * sympy.exp(-t) / 2
    source = ((2 + t * x) * u + 1.5 * u**0.6).diff(t) + 0.7 * u.diff(x) - 0.1 * u.diff(x, 2)
    wall = {"u": {"value": str(u)}}
    tables = {"medium": {"retardation": "2 + t * x", "sorbed": "1.5 * u^0.6"}, "source": {"u": str(source)}}
    tables |= {"model": {"species": 1, "D": 0.1, "velocity": [0.7]}, "initial": {"u": str(u.subs(t, 0))}}
    tables |= {"boundary": {"left": wall, "right": wall}, "time": {"end": 1, "scheme": "bdf2"}}
    errors = []
    for cells in (20, 40, 80):
        simulation = thermo_fd.Simulation(changed(tables, mesh=box(cells), time__step=1 / cells))
        errors += [*l2_errors(simulation.case.mesh, simulation.solve().u, [sympy.lambdify(x, u.subs(t, 1))])]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.1)


def test_an_isotherm_that_makes_no_sense_gets_its_cause():
    with pytest.raises(thermo_fd.InputError, match="medium.sorbed.*at u1 = 0"):
        sorbing("log(u)", initial__u=1)
    assert said(thermo_fd.run(sorbing("-3 * u^2", time__step=0.2)), "medium.sorbed", "must rise")
    assert [doubt.key for doubt in thermo_fd.check(sorbing(1.5)).doubts] == ["medium.sorbed"]


def test_a_twin_whose_isotherm_has_no_value_does_not_end_the_run():
    """The salt dips below zero on the coarsest twin."""
    keys = {"solutes": {"salt": {"initial": 1}}, "mesh": box(100) | {"size": [10]}, "model": {"species": 1}}
    keys |= {"medium": {"porosity": 0.4, "darcy_flux": [2], "dispersivity": 0.2, "sorbed": "2 * sqrt(salt) * u^0.7"}}
    fed = {"u": {"inflow": "pulse(t, 0, 3)"}, "salt": {"inflow": "1 - step(t - 4)"}}
    keys |= {"boundary": {"left": fed, "right": {"u": "outflow", "salt": "outflow"}}}
    keys |= {"quantities": {"recovered": {"flux": "u1", "through": "right", "cumulative": True}}}
    result = thermo_fd.run(keys | {"time": {"end": 12, "step": 0.04, "scheme": "bdf2"}})
    assert result["quantities"]["recovered"] == pytest.approx(6) and result["quantity_errors"]["recovered"]["largest"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (
            {"medium__retardation": "1 + 1 / (1 + u)", "medium__sorbed_decay": 0.1},
            "write the isotherm as medium.sorbed",
        ),
        ({"medium__retardation": 0.8, "medium__sorbed_decay": 0.1}, "is under 1, so this makes mass"),
        ({"medium__sorbed": 1.5}, "a constant does nothing"),
    ],
)
def test_storage_that_does_not_mean_what_it_seems_is_a_warning(keys, words):
    assert said(thermo_fd.check(sorbing(0, **keys)), words)
    assert not said(thermo_fd.check(sorbing("1.5 * u", medium__sorbed_decay=0.1)), words)
