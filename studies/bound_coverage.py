"""Does the bound cover the true error, over fresh draws of the coefficients and of errors in the initial data?"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import thermo_fd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--out", type=Path, default=Path("results/bound_coverage"), help="the folder for the figure and the table"
)
parser.add_argument("--quick", action="store_true", help="a small version")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

ranges = {"K": (0.1, 0.3), "D1": (0.1, 0.2), "F1": (0.0, 0.4), "A1": (0.2, 1.5), "rate": (1.0, 3.0)}
initial = {"theta": "1 + cos(pi*x)", "u": ["2*sin(pi*x)^2", "sin(pi*x)^4"]}
tables = {
    "mesh": {"shape": "interval", "size": [1], "cells": [32]},
    "time": {"end": 0.2, "step": 0.01},
    "model": {"species": 2, "K": 0.2, "D": [0.15, 0.1], "T": 0.3, "F": 0.2, "A": 1.0, "B": 0.3},
    "mollifier": {"radius": 0.25},
    "aggregation": {"rate": 2.0},
    "initial": initial,
    "data_error": {"theta": 0.004, "u": 0.002},
    "uncertain": {name: {"distribution": "uniform", "min": low, "max": high} for name, (low, high) in ranges.items()},
    "uq": {"tolerance": 0.2 if options.quick else 0.02},
}
case = thermo_fd.load_case(tables)
surrogate = thermo_fd.uq(case)["statistics"]["error_bound"]["quantiles"]["0.95"]

# The truth is a far finer run, whose initial data are off by two fields that each draw supplies.
wrong = {"initial.theta": f"{initial['theta']} + heat_error", "initial.u.0": f"{initial['u'][0]} + colloid_error"}
finer = {
    "mesh.refine": 4,
    "time.step": 0.001,
    "time.scheme": "bdf2",
    "parameters": {"heat_error": 0, "colloid_error": 0},
}
truth, computed = thermo_fd.Simulation(thermo_fd.load_case(case, wrong | finer)), thermo_fd.Simulation(case)
x, rng, rows = truth.case.mesh.points[:, 0], np.random.default_rng(1), []


def norm(field: np.ndarray) -> float:
    return float(np.sqrt(np.trapezoid(field**2, x)))


for _ in range(8 if options.quick else 200):
    draw = {name: rng.uniform(*span) for name, span in ranges.items()}
    modes, weights = np.pi * np.arange(4)[:, None] * x, rng.standard_normal((2, 4))
    heat, colloids = weights[0] @ np.cos(modes), weights[1] @ np.sin(modes)
    exact = truth.solve(
        {**draw, "heat_error": 0.004 * heat / norm(heat), "colloid_error": 0.002 * colloids / norm(colloids)}
    )
    found = computed.solve(draw)
    pairs = zip([found.theta, *found.u, *found.v], [exact.theta, *exact.u, *exact.v], strict=True)
    error = sum(norm(np.interp(x, found.points[:, 0], coarse) - fine) for coarse, fine in pairs)
    drawn = {"model.K": draw["K"], "model.D.0": draw["D1"], "model.F": [draw["F1"], 0.2], "model.A": [draw["A1"], 1.0]}
    bound = thermo_fd.converge(thermo_fd.load_case(case, {**drawn, "aggregation.rate": draw["rate"]}))["error_bound"]
    rows.append([error, bound["value"], surrogate])

np.savetxt(options.out / "bound_coverage.csv", rows, "%.6g", ",", header="error,bound,surrogate_q95", comments="")
errors, bounds, _ = np.transpose(rows)
verdict = f"The bound covers {np.sum(bounds >= errors)} of {len(rows)} draws"
print(
    f"{verdict}. Its 95% quantile is {np.quantile(bounds, 0.95):.4g} by sampling and {surrogate:.4g} by the surrogate."
)
figure, axes = plt.subplots(layout="constrained")
axes.plot(errors, bounds, ".", label="a draw")
axes.axline((0, 0), slope=1, color="black", label="bound = error")
axes.axhline(surrogate, linestyle="--", label="95% quantile, from the surrogate")
axes.set(xlabel="true error", ylabel="error bound", title=verdict)
axes.legend()
figure.savefig(options.out / "bound_coverage.png")
