"""Does a prediction from a fitted field hold? Synthetic heads in a column, against a plain sampler and the truth.

Each trial draws a conductivity from the prior, and fits it to five heads. The sampler shares no code with thermo_fd.
"""

import argparse
import itertools
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import thermo_fd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("results/field_posterior"), help="the folder for the results")
parser.add_argument("--quick", action="store_true", help="a small version")
parser.add_argument("--trials", type=int, default=50, help="the draws from each prior")
parser.add_argument("--posterior", action="store_true", help="fit with estimate.posterior = true")
parser.add_argument("--samples", type=int, help="the samples of each prediction, if not the default")
parser.add_argument("--setting", type=int, choices=range(3), help="only this one of the three priors")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)
warnings.simplefilter("ignore", thermo_fd.ResultWarning)

CELLS = 24
READ_AT = np.array([3, 7, 11, 15, 21])
PREDICT_AT = 18
# The prior's sigma and the std of a head: nearly linear, in between, and far from linear.
SETTINGS = [(0.1, 0.01), (0.4, 0.02), (1.0, 0.01)]
x = np.linspace(0, 1, CELLS + 1)
root = np.linalg.cholesky(np.exp(-np.abs(np.subtract.outer(x, x)) / 0.3))
column = {
    "mesh": {"shape": "interval", "size": [1], "cells": [CELLS]},
    "time": {"end": 1, "step": 1},
    "flow": {"conductivity": 1.0},
    "model": {"species": 1, "D": 1.0},
    "boundary": {"left": {"head": {"value": 1}, "u": {"inflow": 0}}, "right": {"head": {"value": 0}, "u": "outflow"}},
    "quantities": {"level": {"value": "head", "at": [x[PREDICT_AT]]}, "flow": {"flux": "water", "through": "right"}},
    "accuracy": {"check": False},
}


def model(logarithms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The heads that are read, and the two predictions. The cells are resistances in series."""
    conductivity = np.exp(logarithms)
    resistance = np.cumsum(2 / CELLS / (conductivity[..., 1:] + conductivity[..., :-1]), axis=-1)
    heads = 1 - resistance / resistance[..., -1:]
    return heads[..., READ_AT - 1], np.stack([heads[..., PREDICT_AT - 1], 1 / resistance[..., -1]], axis=-1)


def sampled(measured: np.ndarray, sigma: float, std: float, rng: np.random.Generator) -> np.ndarray:
    """Draws of the predictions, by many chains of preconditioned Crank–Nicolson."""
    count, steps, reach, kept = 400, 600 if options.quick else 3000, 0.3, []
    state, cost = np.zeros((count, CELLS + 1)), np.full(count, np.inf)
    for step in range(steps):
        trial = np.sqrt(1 - reach**2) * state + reach * sigma * rng.standard_normal(state.shape) @ root.T
        own = np.sum((model(trial)[0] - measured) ** 2, axis=1) / (2 * std**2)
        taken = np.log(rng.random(count)) < cost - own
        state[taken], cost[taken] = trial[taken], own[taken]
        if step < steps / 4:
            reach = min(1, reach * np.exp(taken.mean() - 0.3))
        elif step > steps / 2 and step % 10 == 0:
            kept.append(model(state)[1])
    return np.concatenate(kept)


def predicted(measured: np.ndarray, sigma: float, std: float, folder: Path) -> thermo_fd.Result:
    np.savetxt(folder / "heads.csv", np.column_stack([x[READ_AT], measured]), delimiter=",", header="x,h", comments="")
    prior = {"distribution": "lognormal", "median": 1, "sigma": sigma}
    prior |= {"correlation_length": 0.3, "covariance": "exponential"}
    heads = {"file": str(folder / "heads.csv"), "time": 1, "at": ["x"], "measured": "h", "value": "head", "std": std}
    settings = {"fields": {"conductivity": {"prior": prior}}, "refine": False, "posterior": options.posterior}
    thermo_fd.estimate({**column, "observations": [heads], "estimate": settings}, folder / "fit", overwrite=True)
    few = {"samples": count} if (count := options.samples or 500 * options.quick) else {}
    return thermo_fd.uq({**column, "uq": {"fit": str(folder / "fit"), "error_bound": False, **few}})


rows, setting = [], 1 if options.quick else options.setting
chosen = SETTINGS if setting is None else [SETTINGS[setting]]
for (sigma, std), trial in itertools.product(chosen, range(1 if options.quick else options.trials)):
    rng = np.random.default_rng([trial, round(10 * sigma)])
    heads, truths = model(sigma * root @ rng.standard_normal(CELLS + 1))
    measured = heads + std * rng.standard_normal(len(heads))
    with tempfile.TemporaryDirectory() as folder:
        result = predicted(measured, sigma, std, Path(folder))
    warned = any(doubt.kind == "posterior" for doubt in result.doubts)
    for (name, found), truth, draws in zip(
        result["statistics"].items(), truths, sampled(measured, sigma, std, rng).T, strict=True
    ):
        off = max(abs(found["mean"] - draws.mean()), abs(found["std"] - draws.std())) / draws.std()
        covered = found["quantiles"]["0.05"] <= truth <= found["quantiles"]["0.95"]
        rows.append((sigma, trial, name, off, warned, covered))

types = [("sigma", float), ("trial", int), ("prediction", "U8"), ("off", float), ("warned", bool), ("covered", bool)]
table = np.array(rows, types)
np.savetxt(options.out / "field_posterior.csv", table, "%s", ",", header=",".join(table.dtype.names), comments="")
for sigma, name in dict.fromkeys(table[["sigma", "prediction"]].tolist()):
    own = table[(table["sigma"] == sigma) & (table["prediction"] == name)]
    print(
        f"sigma {sigma:g}, {name}: {own['covered'].sum()} of {len(own)} intervals cover the truth. "
        f"{np.sum(own['off'] > 0.15)} are off by over 15% of a deviation, and {own['warned'].sum()} warn. "
        f"With no warning, the worst is off by {own['off'][~own['warned']].max(initial=0):.0%}."
    )
figure, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
for warned, name in ((False, "no warning"), (True, "warned")):
    own = table[table["warned"] == warned]
    axes.loglog(own["sigma"] * 1.004 ** own["trial"], own["off"], "ox"[warned], markersize=4, label=name)
axes.axhline(0.15, color="black", linewidth=0.6)
axes.set(xlabel="sigma of the prior", ylabel="error of the prediction, in deviations")
axes.legend()
figure.savefig(options.out / "field_posterior.png")
