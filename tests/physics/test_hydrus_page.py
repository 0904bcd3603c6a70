"""The recipes of docs/hydrus.md, as they are printed, against HYDRUS's equations in finite volumes."""

import re
import tomllib

import numpy as np
import pytest
from support import ROOT, changed

import thermo_fd

PAGE = (ROOT / "docs" / "hydrus.md").read_text()
WATER, DENSITY, FLUX, DISPERSIVITY = 0.4, 1.6, 2.0, 0.2


def recipe(heading, **overrides):
    first, own = (re.search(rf"## {h}\n.*?```toml\n(.*?)```", PAGE, re.DOTALL)[1] for h in ("A tracer.*?", heading))
    fixed = {"accuracy": {"check": False}, "mesh__cells": [200], "time__step": 0.01, "time__scheme": "bdf2"}
    return changed(tomllib.loads(first) | tomllib.loads(own), **fixed, **overrides)


def hydrus(Kd, Nu=0.0, Beta=1.0, Frac=1.0, Alpha=0.0, SinkL1=0.0, SinkS1=0.0, cells=125, step=0.002):
    """The effluent at t = 4 and the mass recovered by t = 10. Sorbed amounts are per mass of solid."""
    h, table = 10 / cells, np.concatenate([[0], np.geomspace(1e-12, 2, 20000)])

    def isotherm(c):
        return Kd * c**Beta / (1 + Nu * c**Beta)

    stored = WATER * table + DENSITY * Frac * isotherm(table)

    def rates(state, feed):
        c = np.interp(state[0], stored, table)
        inner = FLUX * ((c[1:] + c[:-1]) / 2 - DISPERSIVITY * np.diff(c) / h)
        fluxes = np.concatenate([[FLUX * feed], inner, [FLUX * c[-1]]])
        uptake = Alpha * ((1 - Frac) * isotherm(c) - state[1])
        lost = SinkL1 * WATER * c + SinkS1 * (state[0] - WATER * c) + DENSITY * uptake
        return np.array([-np.diff(fluxes) / h - lost, uptake - SinkS1 * state[1]]), c[-1]

    state, effluent = np.zeros((2, cells)), []
    for time in np.arange(round(10 / step)) * step + step / 2:
        change, last = rates(state + step / 2 * rates(state, time < 2)[0], time < 2)
        state += step * change
        effluent.append((time, last))
    times, values = np.transpose(effluent)
    return {"effluent": np.interp(4, times, values), "recovered": FLUX * step * values.sum()}


@pytest.mark.parametrize(
    ("heading", "changes", "parameters"),
    [
        ("Isotherms", {"Kd": 0.2}, {"Kd": 0.2, "Nu": 0.5, "Beta": 0.7, "SinkL1": 0.05, "SinkS1": 0.1}),
        ("Two sorption sites", {}, {"Kd": 0.4, "Frac": 0.6, "Alpha": 0.8, "SinkS1": 0.1}),
        ("Two sorption sites", {"Frac": 1, "Kd": 0.2}, {"Kd": 0.2, "SinkS1": 0.1}),
        ("Two sites with a nonlinear isotherm", {"Kd": 0.2}, {"Kd": 0.2, "Beta": 0.7, "Frac": 0.6, "Alpha": 0.8}),
        # β = (θ + f ρ Kd) / (θ + ρ Kd) and ω = α (1 − β) R L / v.
        ("Two regions", {}, {"Kd": 0.125, "Frac": 0.1, "Alpha": 1 / 0.45}),
        ("Two regions", {"beta": 1}, {"Kd": 0.125}),
    ],
)
def test_each_recipe_is_the_model_of_hydrus(heading, changes, parameters):
    result = thermo_fd.run(recipe(heading, **{f"parameters__{name}": value for name, value in changes.items()}))
    assert result["quantities"] == pytest.approx(hydrus(**parameters), rel=5e-3)
    assert not result.warnings


def test_the_unsaturated_column_holds_colloids_on_its_interface():
    cells, step = 100, 0.001
    h, faces = 10 / cells, np.linspace(0, 10, cells + 1)
    water = np.interp((faces[1:] + faces[:-1]) / 2, [0, 6, 10], [0.2, 0.22, 0.34])
    area = 120 * (1 - water / 0.4)

    def rates(state, feed):
        """Of the concentration, the deposit per volume of column, and the deposit per area of interface."""
        c, grains, film = state
        fluxes = FLUX * np.concatenate([[feed], (c[1:] + c[:-1]) / 2 - DISPERSIVITY * np.diff(c) / h, [c[-1]]])
        settling, sticking = 0.1 * water * c - 0.05 * grains, 0.002 * c * (1 - film / 0.004)
        return np.array([(-np.diff(fluxes) / h - settling - area * sticking) / water, settling, sticking])

    state, effluent = np.zeros((3, cells)), []
    for time in (times := np.arange(round(10 / step)) * step + step / 2):
        middle = state + step / 2 * rates(state, time < 2)
        state += step * rates(middle, time < 2)
        effluent.append(middle[0, -1])
    expected = {"effluent": np.interp(2, times, effluent), "recovered": FLUX * step * sum(effluent)}
    result = thermo_fd.run(recipe("A steady unsaturated column"))
    assert result["quantities"] == pytest.approx(expected | {"on_the_interface": h * area @ state[2]}, rel=5e-3)
    assert not result.warnings and result["quantities"]["on_the_interface"] > 0.25 * FLUX * 2
