"""What the flow and the transport share, what is implicit, and what the walls must suit."""

import numpy as np
import pytest
from support import changed, fault, said, taylor_rates

import thermo_fd


def covered(result, name, exact):
    return abs(result["quantities"][name] - exact) <= result["quantity_errors"][name]["value"]


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_graded_and_restarted_steps_push_out_no_burst_of_water(scheme):
    """The peaks are those of independent finite volumes."""
    result = thermo_fd.run(fault("runs/clogging_spike_in_a_peak", time__scheme=scheme))
    assert covered(result, "top_head", 1.209399) and covered(result, "top_discharge", 0.412264)
    assert result["quantities"] == pytest.approx({"top_head": 1.209399, "top_discharge": 0.412264}, rel=0.01)
    assert result["water_balance"]["closure"] < 1e-9


def test_clogging_by_a_pulse_meets_its_tolerance():
    result = thermo_fd.run(fault("runs/clogging_defeats_a_tolerance"))
    assert result["accuracy"]["met"] and not said(result, "tolerance") and covered(result, "q", 0.33132)
    assert 0.33 < result.arrays["series"].min() < result.arrays["series"].max() < 0.405


def test_the_gradient_by_the_end_of_a_clogging_pulse_is_exact():
    keys = {"boundary__left__u": {"inflow": "pulse(t, 0, stop)"}, "time__scheme": "bdf2", "time__step": 0.1}
    case = fault("runs/clogging_spike_in_a_peak", parameters={"stop": 2.03}, mesh__cells=[32], **keys)
    assert taylor_rates(thermo_fd.Simulation(case).reduced_functional("top_head", ["stop", "A1"]), size=1e-3)[0] >= 1.9


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_pores_that_shrink_in_time_push_out_their_water(scheme):
    tracer = {"solutes__salt": {"D": 0.1, "initial": 1}, "boundary__right__salt": "outflow"}
    case = fault("runs/water_vanishes_as_the_porosity_changes", time__scheme=scheme, **tracer)
    result = thermo_fd.run(case)
    assert result.arrays["series"] == pytest.approx(0.1) and not result.warnings
    result = thermo_fd.run(changed(case, medium__porosity="0.4 - 0.1 * x * t^2", time__grading=2, initial__u="x"))
    assert covered(result, "q", 0.1) or result["quantities"]["q"] == pytest.approx(0.1, rel=1e-9)
    assert np.abs(result.arrays["salt"] - 1).max() < 1e-10
    for balance in (result["water_balance"], result["mass_balance"], result["solute_balances"]["salt"]):
        assert balance["closure"] < 1e-9 and abs(balance["medium_change"]) < 1e-10


def test_shrinking_pores_need_a_way_out_for_their_water():
    with pytest.raises(thermo_fd.ComputationError, match="no way out"):
        thermo_fd.run(fault("runs/water_vanishes_as_the_porosity_changes", boundary__right__head="no-flow"))


def test_a_porosity_that_follows_a_field_says_that_water_vanishes():
    case = fault("runs/water_vanishes_as_the_porosity_changes", medium__porosity="0.4 - 0.1 * theta", source__theta=1)
    assert said(thermo_fd.run(case), "of the water", "medium.porosity")


def test_a_transfer_coefficient_does_not_limit_the_step():
    result = thermo_fd.run(fault("runs/heat_transfer_wall"))
    assert covered(result, "T", 19.9215) and result["quantities"]["T"] == pytest.approx(19.9215, abs=0.005)
    assert result["heat_balance"]["closure"] < 1e-9


@pytest.mark.parametrize(
    "overrides",
    [
        {"boundary__left__theta": {"flux": "2 * (20 - abs(theta) * sign(theta))"}},
        {"source__theta": "300 * (9 - theta)"},
    ],
)
def test_an_explicit_term_that_blows_up_fast_is_called_unstable(overrides):
    assert said(thermo_fd.run(fault("runs/heat_transfer_wall", accuracy__check=False, **overrides)), "unstable")


def test_water_that_enters_with_no_temperature_is_named():
    case = fault("runs/inlet_without_temperature", accuracy__check=False)
    assert said(thermo_fd.run(case), "boundary.left.theta", "water enters", "inflow")
    assert not thermo_fd.run(changed(case, boundary__left__theta={"inflow": 10})).warnings
    given = {key: table for key, table in case.written.items() if key != "flow"}
    walls = {"boundary__left": {"u": {"inflow": 0}}, "boundary__right": {"u": "outflow"}}
    assert said(thermo_fd.check(changed(given, medium__darcy_flux=[0.1, 0], **walls)), "boundary.left.theta", "enters")


@pytest.mark.parametrize("outlet", ["no-flow", {"value": 2.0}])
def test_a_feed_that_no_water_brings_in_is_named(outlet):
    case = fault("runs/forgotten_outlet_head", boundary__right__head=outlet)
    assert said(thermo_fd.run(case), "boundary.left.u is an inflow, but no water enters there")


def test_a_wall_flux_with_the_wrong_sign_is_not_damped():
    case = fault("runs/heat_transfer_wall", boundary__left__theta={"flux": "2 * (theta - 20)"}, accuracy__check=False)
    assert abs(thermo_fd.run(case)["quantities"]["T"]) > 1e3


def test_a_jump_in_the_porosity_is_named():
    case = fault("runs/water_vanishes_as_the_porosity_changes", medium__porosity="0.4 - 0.01 * step(t - 0.45)")
    assert said(thermo_fd.check(case), "medium.porosity jumps")
