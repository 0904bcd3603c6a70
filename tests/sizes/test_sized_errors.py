"""Where the classes' error is not that of a smooth distribution, and where the cut at the largest size matters."""

import numpy as np
import pytest
from sized import MONOMERS
from support import changed, said

import thermo_fd
from thermo_fd import InputError


def batch(initial, end=1.0, **tables):
    time = {"end": end, "step": end / 200, "scheme": "bdf2"}
    return changed({"time": time, "sizes": {"largest": 1000}, "initial": {"u": initial}}, **tables)


def covered(result, name, exact):
    return abs(result["quantities"][name] - exact) <= result["quantity_errors"][name]["value"]


@pytest.mark.parametrize(("size", "per_doubling"), [(100, 4), (97, 4), (100, 6), (103, 20)])
def test_the_bar_covers_data_of_one_size(size, per_doubling):
    quantities = {"left": {"value": "sum(u)"}, "mean": {"value": "sum(i^2 * u) / sum(i * u)", "time": 0}}
    case = batch(f"pulse(i, {size - 0.5}, {size + 0.5})", model__decay=f"5 * i / {size}", quantities=quantities)
    result = thermo_fd.run(changed(case, sizes__per_doubling=per_doubling))
    assert covered(result, "left", np.exp(-5)) and covered(result, "mean", size)


def test_the_bar_covers_the_mass_above_any_size():
    sizes, thresholds = np.arange(1.0, 20001), [40, 130, 260, 517, 550, 639, 900]
    mass = sizes * 101.0**-2 * (100 / 101) ** (sizes - 1)  # the constant kernel at t = 200
    quantities = {str(k): {"value": f"sum(step(i - {k}.5) * i * u)"} for k in thresholds}
    keys = {"sizes__largest": 2e4, "aggregation__kernel": "constant", "time__grading": 8}
    result = thermo_fd.run(batch(MONOMERS, 200, quantities=quantities, **keys))
    assert [k for k in thresholds if not covered(result, str(k), mass[k:].sum())] == []


def test_a_zero_that_other_classes_contradict_is_not_called_met():
    keys = {"model__A": "step(i - 1010.5)", "quantities": {"held": {"value": "sum(v)"}}, "sizes__largest": 1e4}
    result = thermo_fd.run(batch("pulse(i, 999.5, 1000.5)", accuracy={"tolerance": 0.01, "max_work": 2e5}, **keys))
    assert not result["accuracy"]["met"]


def test_an_error_that_was_not_checked_is_not_zero():
    result = thermo_fd.run(batch(MONOMERS, 20, time__step=5.0, aggregation__kernel="constant"))
    assert result["quantity_errors"]["mobile"]["value"] is None and said(result, "not checked")


@pytest.mark.parametrize(("largest", "warns"), [(3000, True), (1e5, False)])
def test_a_tail_that_light_scattering_sees_is_not_cut_in_silence(largest, warns):
    result = thermo_fd.check(batch("exp(-log(i / 100)^2 / 2) / i", sizes__largest=largest))
    assert bool(said(result, "Σ i² u or more is in sizes above")) == warns


@pytest.mark.parametrize(("largest", "warns"), [(20, True), (300, False)])
def test_the_cut_is_seen_at_an_outlet_that_few_clusters_reach(largest, warns):
    column = {
        "mesh": {"shape": "interval", "size": [1], "cells": [60]},
        "time": {"end": 2, "step": 0.004, "scheme": "bdf2"},
        "model": {"D": 0.01, "velocity": 1, "A": 6},
        "aggregation": {"rate": "6 * exp(6 * x)"},
        "boundary": {"left": {"u": {"inflow": MONOMERS}}, "right": {"u": "outflow"}},
    }
    result = thermo_fd.run(changed(column, sizes__largest=largest, accuracy__check=False))
    assert bool(said(result, "Σ i² u at boundary.right")) == warns


def test_a_vessel_has_a_bound_with_no_diffusivity():
    case = batch(MONOMERS, aggregation__kernel="constant", sizes__largest=8, time__step=0.05)
    assert 0 < thermo_fd.converge(case)["error_bound"]["value"] < 0.1


def test_a_sweep_maps_the_mass_of_each_family():
    """Each size deposits at the same rate, so the deposited mass is the initial one times 1 − exp(−A)."""
    case = batch("exp(-log(i / 100)^2 / 0.08)", model__A=1.0, uq__error_bound=False)
    result = thermo_fd.uq(changed(case, uncertain__A={"distribution": "uniform", "min": 0.5, "max": 1.5}))
    sizes = np.arange(1.0, 1001)
    mass = sizes @ np.exp(-(np.log(sizes / 100) ** 2) / 0.08)
    assert result.arrays["mass_mean"][1] == pytest.approx(mass * (1 - np.exp(-0.5) + np.exp(-1.5)), rel=1e-3)
    assert list(result.tables()["profiles"]["v mass 50%"]) == pytest.approx([mass * (1 - np.exp(-1))] * 2, rel=1e-2)
    assert len(result.arrays["field_mean"]) == 1 + 2 * case.species and not said(result, "rough")


@pytest.mark.parametrize(
    ("quantity", "words"),
    [({"value": "i * u"}, r"inside sum\(...\)"), ({"flux": "sum(u)", "through": "right"}, "a vessel is closed")],
)
def test_a_quantity_that_a_vessel_cannot_have_is_refused(quantity, words):
    with pytest.raises(InputError, match=words):
        batch(MONOMERS, quantities={"q": quantity})
