"""Concentrations, formulas of quantities, late peaks, and values beside a jump."""

import numpy as np
import pytest
from support import changed, fault, said, taylor_rates

import thermo_fd

LENGTH, SPEED, DISPERSION, RATE = 1.0, 2.0, 0.1, 3.0


def column(solved=False, **quantities):
    flow = {"flow": {"conductivity": 0.4 * SPEED}} if solved else {}
    heads = [{"head": {"value": level}} if solved else {} for level in (1.0, 0.0)]
    return {
        "parameters": {"feed": 2.0},
        "mesh": {"shape": "interval", "size": [LENGTH], "cells": [80]},
        "time": {"end": 4.0, "step": 0.02, "scheme": "bdf2"},
        "medium": {"porosity": 0.4, **({} if solved else {"darcy_flux": [0.4 * SPEED]})},
        "model": {"species": 1, "D": DISPERSION, "A": RATE},
        "boundary": {"left": {"u": {"inflow": "feed"}, **heads[0]}, "right": {"u": "outflow", **heads[1]}},
        "quantities": {"c": {"concentration": "u1", "through": "right"}, **quantities},
        **flow,
    }


def danckwerts():
    """The share of a steady feed that passes the column."""
    peclet, a = SPEED * LENGTH / DISPERSION, np.sqrt(1 + 4 * RATE * DISPERSION / SPEED**2)
    return 4 * a * np.exp(peclet / 2) / ((1 + a) ** 2 * np.exp(a * peclet / 2) - (1 - a) ** 2 * np.exp(-a * peclet / 2))


def covered(result, name, exact):
    return abs(result["quantities"][name] - exact) <= result["quantity_errors"][name]["value"] < 0.01 * abs(exact)


@pytest.mark.parametrize("solved", [False, True])
def test_a_concentration_and_its_log_removal_are_those_of_danckwerts(solved):
    case = column(solved, logs={"formula": "-log10(c / feed)"}, inlet={"concentration": "u1", "through": "left"})
    result = thermo_fd.run(case)
    assert covered(result, "c", 2 * danckwerts()) and covered(result, "logs", -np.log10(danckwerts()))
    assert result["quantities"]["inlet"] == pytest.approx(2.0)
    assert thermo_fd.Simulation(case).solve().quantities == pytest.approx(result["quantities"], rel=1e-10)


def test_a_pumped_well_mixes_the_water_of_its_two_sides_and_has_none_when_idle():
    well = {"at": [0.25], "radius": 0.05, "rate": "-3 * step(t - 0.5)"}
    pumped = {"concentration": "u1", "through": "w"}
    case = column(True, pumped=pumped, idle={**pumped, "time": 0.25}, top={**pumped, "time": "peak"})
    walls = {"boundary__left__head": {"value": 0}, "boundary__right__u": {"inflow": 0}}
    result = thermo_fd.run(changed(case, wells={"w": well}, model__A=0, model__D=0.05, **walls))
    assert result["quantities"]["pumped"] == pytest.approx(0.75 * 2, rel=1e-4)
    assert result["quantities"]["top"] == pytest.approx(np.nanmax(result.arrays["series"][:, 1]), rel=5e-3)
    assert result["quantities"]["idle"] is None
    assert [doubt["key"] for doubt in result["doubts"] if doubt["kind"] == "health"] == ["quantities.idle"]


def test_a_formula_reads_each_quantity_at_its_own_time():
    case = column(
        early={"value": "u1", "at": [0.5], "time": 0.333},
        passed={"flux": "u1", "through": "right", "cumulative": True, "time": 2.5},
        top={"integral": "u1", "time": "peak"},
        mixed={"formula": "early * passed + top / c"},
        twice={"formula": "2 * mixed"},
    )
    values = thermo_fd.run(case)["quantities"]
    assert values["twice"] == pytest.approx(2 * (values["early"] * values["passed"] + values["top"] / values["c"]))
    simulation = thermo_fd.Simulation(case)
    assert simulation.solve().quantities == pytest.approx(values, rel=1e-10)
    assert np.isnan(simulation.solve(time=2).quantities["twice"])
    assert taylor_rates(simulation.reduced_functional("twice", ["A1", "D1", "feed"]), size=1e-2)[0] >= 1.9


def test_a_formula_has_an_error_bar_on_its_gradient():
    case = column(logs={"formula": "-log10(c / feed)"}) | {"sensitivity": {"parameters": ["A1", "feed"]}}
    result = thermo_fd.sensitivity(case)
    slopes, values = result["gradient"], result["quantities"]
    assert slopes["logs"]["A1"] == pytest.approx(-slopes["c"]["A1"] / values["c"] / np.log(10))
    assert abs(slopes["logs"]["feed"]) < 1e-12 and 0 < result["gradient_errors"]["logs"]["A1"] < 1e-3


@pytest.mark.parametrize(("after", "exact"), [(0.0, np.exp(-0.025)), (0.7, np.exp(-0.125)), (1.31, None)])
def test_a_peak_counts_only_the_times_after(after, exact):
    wave = "exp(-0.1 * t) * sin(2 * pi * t)"
    exact = (exact or 0) * np.exp(0.01 / (4 * np.pi**2)) * np.cos(np.arctan(0.1 / (2 * np.pi)))
    exact = exact or np.exp(-0.131) * np.sin(2 * np.pi * 1.31)
    case = column(top={"value": "theta", "at": [0.0], "time": "peak", "after": after})
    case = changed(case, boundary__left__theta={"value": wave}, time__end=2.0, time__step=0.01)
    result = thermo_fd.run(case)
    assert result["quantities"]["top"] == pytest.approx(exact, abs=2e-6) and not result.warnings
    assert thermo_fd.Simulation(case).solve().quantities["top"] == pytest.approx(result["quantities"]["top"])


def test_a_peak_after_a_pump_stops_leaves_out_the_head_before():
    top = {"value": "head", "at": [0.0], "time": "peak", "after": 0.5}
    case = fault("runs/head_just_after_a_pump_is_switched", quantities__h=top)
    assert thermo_fd.run(changed(case, boundary__left__head={"flux": "2 - step(t - 0.5)"}))["quantities"] == {
        "h": pytest.approx(11)
    }


def test_an_observed_concentration_is_fitted():
    data = {"t": [3.0, 3.5, 4.0], "c": [2 * danckwerts() * (1 + noise) for noise in (1e-4, -2e-4, 1e-4)]}
    observed = {"data": data, "time": "t", "measured": "c", "concentration": "u1", "through": "right"}
    case = changed(column(), model__A=1.0, observations=[observed], estimate={"parameters": {"A1": {"min": 0}}})
    assert thermo_fd.estimate(case)["estimates"]["A1"]["value"] == pytest.approx(RATE, rel=2e-3)


def test_no_value_is_interpolated_across_a_jump():
    case = fault("runs/head_just_after_a_pump_is_switched")
    held = {"value": "theta", "at": [0.0], "time": 0.5002}
    case = changed(case, quantities__held=held, boundary__left__theta={"value": "step(t - 0.5)"})
    assert thermo_fd.run(case)["quantities"] == pytest.approx({"h": 12, "held": 1})
    solution = thermo_fd.Simulation(case).solve(time=0.5002)
    assert solution.quantities == pytest.approx({"h": 12, "held": 1}) and solution["head"].max() == pytest.approx(12)


def test_a_peak_does_not_overshoot_before_a_drop():
    case = fault("runs/peak_overshoots_before_a_drop", accuracy__check=False)
    assert 1.2489 < thermo_fd.run(case)["quantities"]["h"] < 1.2501
    falling = changed(
        case, flow__conductivity="1 + 0.1 * t", boundary__left__head={"flux": "step(sin(2 * pi * t - 3.14))"}
    )
    assert 1 / 1.0511 < thermo_fd.run(falling)["quantities"]["h"] < 1 / 1.0499


@pytest.mark.parametrize(
    ("quantity", "complaint"),
    [
        ({"formula": "q + 1"}, "reads itself"),
        ({"formula": "c / late", "time": 1}, "known only at t = 3"),
        ({"formula": "c / late", "time": "peak"}, "known only at t = 3"),
        ({"formula": "c / late", "cumulative": True}, "known only at t = 3"),
        ({"formula": "u1"}, "quantities.q.formula"),
        ({"formula": "c", "after": 1}, 'needs time = "peak"'),
        ({"formula": "c", "time": "peak", "after": 4}, "not before time.end"),
        ({"concentration": "theta", "through": "right"}, "carries no heat"),
        ({"concentration": "u1", "through": "right", "cumulative": True}, "composite sample"),
        ({"concentration": "u1", "through": "rigth"}, "right"),
    ],
)
def test_a_quantity_with_no_meaning_is_refused(quantity, complaint):
    with pytest.raises(thermo_fd.InputError, match=complaint):
        thermo_fd.load_case(column(q=quantity, late={"integral": "u1", "time": 3}))


def test_a_name_that_is_a_quantity_and_a_parameter_is_refused():
    with pytest.raises(thermo_fd.InputError, match="both a quantity and a parameter"):
        thermo_fd.load_case(column(feed={"integral": "u1"}, q={"formula": "feed"}))


def test_a_concentration_where_water_goes_both_ways_is_warned_of():
    case = changed(
        column(True), mesh={"shape": "rectangle", "size": [1, 1], "cells": [8, 8]}, accuracy={"check": False}
    )
    assert not said(thermo_fd.run(case), "both enters and leaves")
    assert said(thermo_fd.run(changed(case, boundary__right__head={"value": "2 * y"})), "quantities.c", "both enters")


def test_the_log_of_a_peak_is_not_judged_before_the_peak():
    case = column(top={"concentration": "u1", "through": "right", "time": "peak"}, logs={"formula": "-log10(top)"})
    result = thermo_fd.run(changed(case, time__step=0.01))
    assert result["quantity_errors"]["logs"]["since"] == 4 and not result.warnings


def test_a_formula_that_is_not_yet_defined_spoils_no_gradient():
    quantities = {"late": {"value": "u1", "time": "peak", "after": 0.5}, "early": {"value": "u1", "time": 0.25}}
    case = {"mesh": {"shape": "vessel"}, "time": {"end": 1, "step": 0.005, "scheme": "bdf2"}, "initial": {"u": 1}}
    case |= {"model": {"species": 1, "decay": 1.0}, "quantities": quantities | {"ratio": {"formula": "late / early"}}}
    assert thermo_fd.sensitivity(case)["gradient"]["ratio"]["decay1"] == pytest.approx(-0.25 * np.exp(-0.25), rel=1e-3)
