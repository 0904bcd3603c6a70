"""Are the statistics right for wide inputs, arrival times and thresholds? The reference is brute force."""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import thermo_fd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--out", type=Path, default=Path("results/wide_inputs"), help="the folder for the figure and the table"
)
parser.add_argument("--quick", action="store_true", help="a small version")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)
warnings.simplefilter("ignore", thermo_fd.ResultWarning)

COLUMN = {
    "parameters": {"speed": 1.0, "length": 0.5, "salt": 1.0},
    "mesh": {"shape": "interval", "size": [1], "cells": [100]},
    "time": {"end": 1, "step": 0.01, "scheme": "bdf2"},
    "model": {"species": 1, "velocity": ["speed"], "D": 0.03, "A": 0.5, "B": 0.1},
    "boundary": {"left": {"u": {"inflow": 1}}, "right": {"u": "outflow"}},
    "quantities": {"output": {"value": "u1", "at": [1]}},
    "accuracy": {"check": False},
    "uq": {"error_bound": False},
}
RETAINED = {"quantities.output": {"integral": "v1"}}
PULSE = {"boundary.left.u": {"inflow": "pulse(t, 0, length)"}, "time.end": 1.5}
# Each has the median and the sigma of its lognormal inputs, and its changes to the column.
PROBLEMS = {
    "rate": ({"A1": (1, 1.5)}, {"time.end": 3, "time.step": 0.02}),
    "deposit": ({"A1": (0.5, 1.5)}, RETAINED),
    "arrival": ({"speed": (1, 0.5)}, {}),
    "passing pulse": ({"speed": (0.8, 0.4)}, PULSE),
    "threshold": ({"salt": (1, 0.8)}, {"model.A": "2 * (1 + tanh(6 * (salt - 1)))", "time.end": 2}),
    "kink": ({"salt": (1, 0.7)}, {"model.A": "max(0, 2 * (salt - 1))", "time.end": 2}),
    "arrival and rate": ({"speed": (1, 0.5), "A1": (0.5, 0.5)}, {}),
    "both rates": ({"A1": (1, 1.5), "B1": (0.5, 1.5)}, RETAINED),
    "rate and dispersion": ({"A1": (1, 1.2), "D1": (0.05, 0.8)}, {"time.end": 2}),
    "threshold and arrival": ({"salt": (1, 0.6), "speed": (1, 0.3)}, {"model.A": "1 + tanh(4 * (salt - 1))"}),
    "three": ({"speed": (1, 0.4), "A1": (0.5, 1.0), "B1": (0.3, 1.0)}, {}),
    "four": ({"speed": (1, 0.3), "A1": (0.5, 1.5), "B1": (0.3, 1.0), "D1": (0.05, 0.6)}, RETAINED),
    "four with a pulse": ({"speed": (0.8, 0.3), "A1": (0.5, 1.0), "length": (0.5, 0.3), "D1": (0.04, 0.5)}, PULSE),
}


def brute_force(case: thermo_fd.Case, inputs: dict[str, tuple[float, float]]) -> np.ndarray:
    """Solves at evenly spread points of the inputs' distribution."""
    count, simulation = 512 if options.quick else 2048 if len(inputs) == 1 else 8192, thermo_fd.Simulation(case)
    medians, sigmas = np.transpose(list(inputs.values()))
    draws = medians * np.exp(sigmas * stats.norm.ppf(stats.qmc.Sobol(len(inputs), rng=99).random(count)))
    return np.array([simulation.solve(dict(zip(inputs, row, strict=True))).quantities["output"] for row in draws])


rows = []
for name in ["rate", "threshold"] if options.quick else PROBLEMS:
    inputs, changes = PROBLEMS[name]
    uncertain = {key: {"distribution": "lognormal", "median": m, "sigma": s} for key, (m, s) in inputs.items()}
    case = thermo_fd.load_case(COLUMN, {**changes, "uncertain": uncertain})
    true = brute_force(case, inputs)
    for seed in range(1 if options.quick else 5):
        result = thermo_fd.uq(thermo_fd.load_case(case, {"uq.seed": seed}))
        found = result["statistics"]["output"]
        moments = max(abs(found["mean"] - true.mean()), abs(found["std"] - true.std())) / true.std()
        quantiles = np.abs(list(found["quantiles"].values()) - np.quantile(true, [0.05, 0.5, 0.95])).max() / true.std()
        poor = any("Poor surrogate" in warning for warning in result.warnings)
        rows.append((name, len(inputs), seed, result["samples"]["count"], moments, quantiles, int(poor)))
        print(f"{name}, seed {seed}: {rows[-1][3]} samples, off by {moments:.2%} and {quantiles:.2%}" + ", poor" * poor)

header = "problem,inputs,seed,samples,moments,quantiles,poor"
np.savetxt(options.out / "wide_inputs.csv", rows, "%s", ",", header=header, comments="")
_, counts, _, samples, moments, quantiles, poor = map(np.array, zip(*rows, strict=True))
print(
    f"In {len(rows)} sweeps, the moments are within {moments.max():.2%} of the deviation and the quantiles within "
    f"{quantiles.max():.2%}. {poor.sum()} are called poor. "
    f"One or two inputs took at most {samples[counts < 3].max()} samples."
)
figure, axes = plt.subplots(layout="constrained")
for count in np.unique(counts):
    axes.loglog(100 * moments[counts == count], 100 * quantiles[counts == count], "o", label=f"{count} inputs")
axes.plot([0, 2, 2], [6, 6, 0], "k--", label="2% and 6%")
axes.set(xlabel="error of the mean or deviation, % of the deviation", ylabel="error of a quantile, % of the deviation")
axes.legend()
figure.savefig(options.out / "wide_inputs.png")
