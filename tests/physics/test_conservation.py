"""Mass or water that appears or vanishes with no flux is a warning."""

import numpy as np
import pytest
from support import box, changed, fault, said

import thermo_fd
from thermo_fd.model.checks.conservation import balance_warnings

FIXED = {"accuracy": {"check": False}, "mesh__cells": [100], "time__step": 0.04, "time__scheme": "bdf2"}


def test_pores_that_shrink_under_a_fixed_flow_lose_the_stated_share():
    case = fault("shrinking_pores", **FIXED)
    result = thermo_fd.run(case)
    lost = 8 - sum(result["quantities"].values())
    assert result["mass_balance"]["medium_change"] == pytest.approx(-lost, rel=2e-3)
    assert said(result, "7.2% of the colloids' mass is lost", "medium.porosity")
    with pytest.warns(thermo_fd.ResultWarning, match="7.2% of the colloids' mass is lost"):
        thermo_fd.Simulation(case)
    uncertain = {"A1": {"distribution": "uniform", "min": 0.99, "max": 1.01}}
    case = changed(case, uncertain=uncertain, uq={"samples": 4, "error_bound": False})
    assert all(said(command(case), "7.2% of the colloids' mass") for command in (thermo_fd.sensitivity, thermo_fd.uq))


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_the_change_of_the_medium_is_a_term_of_its_own(scheme):
    porosity = "0.4 - 0.01 * t - 0.1 * pulse(t, 1.3, 3.1) - 0.01 * v1"
    keys = {**FIXED, "time__scheme": scheme, "time__grading": 2, "medium__sorbed": "u^0.7"}
    balance = thermo_fd.run(fault("shrinking_pores", medium__porosity=porosity, **keys))["mass_balance"]
    assert balance["closure"] < 1e-10 and balance["medium_change"] < -0.5


def test_an_isotherm_written_as_a_retardation_is_sent_to_sorbed():
    assert said(thermo_fd.run(fault("freundlich", **FIXED)), "with no flux", "medium.retardation", "medium.sorbed")


def test_a_retardation_that_is_the_slope_of_a_resolved_isotherm_raises_no_alarm():
    keys = {**FIXED, "time__step": 0.002, "time__end": 8}
    slope, isotherm = (
        thermo_fd.run(fault("freundlich", medium__retardation=retardation, medium__sorbed=sorbed, **keys))
        for retardation, sorbed in (("1 + 4 / (1 + 2 * u)^2", "0 * u"), (1, "4 * u / (1 + 2 * u)"))
    )
    assert slope["mass_balance"]["mobile"] == pytest.approx(isotherm["mass_balance"]["mobile"], rel=2e-3)
    assert not slope.warnings


def test_the_printed_drift_in_a_column_is_a_warning_unless_it_is_asked_for():
    warmed = {"model__F": 1.0, "mollifier": {"radius": 1.0}, "initial__theta": "sin(x)", "model__K": 0.01}
    case = fault("shrinking_pores", **FIXED, medium__porosity=0.4, **warmed)
    assert said(thermo_fd.run(case), "with no flux", "model.coupling")
    assert not said(thermo_fd.run(changed(case, model__coupling="printed")), "with no flux")


def test_a_balance_that_does_not_close_says_so():
    case = fault("solid_decay")
    entries = {name: np.zeros(2) for name in (*case.substances[0].amounts, *case.substances[0].totals)}
    (doubt,) = balance_warnings(case, case.substances[0], entries, closure=0.02)
    assert "does not close" in doubt.text


def test_a_velocity_through_layers_makes_water():
    assert said(thermo_fd.check(fault("layered_velocity")), "makes water", "33%", "medium.darcy_flux")


@pytest.mark.parametrize(
    ("velocity", "makes_water"),
    [
        (["sin(pi * x) * cos(pi * y)", "-cos(pi * x) * sin(pi * y)"], False),
        (["1 + 3 * step(y - 0.37)", 0], False),
        (["(x + 0.2) / ((x + 0.2)^2 + y^2)", "y / ((x + 0.2)^2 + y^2)"], False),
        (["sin(3 * pi * x) * cos(3 * pi * y)", "-cos(3 * pi * x) * sin(3 * pi * y)"], False),
        (["1 + 0.1 * x", 0], True),
        (["1 + pulse(x, 0.3, 0.6) * t", 0], True),
    ],
)
@pytest.mark.parametrize("cells", [7, 24])
def test_only_a_flow_with_a_divergence_makes_water(velocity, makes_water, cells):
    model = {"species": 1, "D": 1, "velocity": velocity}
    case = {"mesh": box(cells, cells), "time": {"end": 1, "step": 0.1}, "model": model}
    assert bool(said(thermo_fd.check(case), "makes water")) == makes_water


def test_decay_on_the_solid_has_its_own_key():
    assert said(thermo_fd.check(fault("solid_decay")), "model.deposit_decay", "medium.sorbed_decay")
    result = thermo_fd.run(fault("solid_decay", **FIXED, model__deposit_decay=0, medium__sorbed_decay=0.1))
    assert result["quantities"]["effluent"] == pytest.approx(0.5526, abs=2e-4) and not result.warnings


@pytest.mark.parametrize(("species", "end", "cut"), [(10, 40, True), (60, 40, True), (10, 1, False), (9, 40, False)])
def test_a_cut_that_shapes_the_answer_is_a_warning(species, end, cut):
    keys = {"model__species": species, "time": {"end": end, "step": end / 400, "scheme": "bdf2"}}
    number = {"number": {"value": "+".join(f"u{i + 1}" for i in range(species)), "at": [0.5]}}
    result = thermo_fd.run(fault("truncation", accuracy={"check": False}, quantities=number, **keys))
    assert bool(said(result, f"model.species = {species} shapes the answer")) == cut
    if species >= 10:
        assert (abs(result["quantities"]["number"] * (1 + end / 2) - 1) > 0.005) == cut


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("cells", [[100], [100, 1]])
def test_a_zero_pivot_does_not_change_the_mass(compiled, cells):
    flat = len(cells) - 1
    tables = {"mesh": box(*cells), "time": {"end": 1, "step": 0.1}, "initial": {"u": 1}, "accuracy": {"check": False}}
    tables["model"] = {"species": 1, "D": 0.012, "velocity": [1, *[0] * flat]}
    tables["boundary"] = {name: {"u": "no-flux"} for name in ("left", "right", "top", "bottom")[: 2 * len(cells)]}
    result = thermo_fd.run(changed(tables, mesh__size=[3, *[1] * flat], solver__compile=compiled))
    assert result["quantities"]["mobile"] == pytest.approx(3, rel=1e-9)
