"""Do one site, two sites or straining explain a column best? Each is fitted to the same data, and ranked by AICc."""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import thermo_fd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--out", type=Path, default=Path("results/model_ranking"), help="the folder for the figure and the table"
)
parser.add_argument("--quick", action="store_true", help="a small version")
parser.add_argument("--case", type=Path, help="your column, whose retention data are of v1 + strained1")
parser.add_argument("--rate", type=float, default=1.0, help="its pore volumes per unit of time")
parser.add_argument("--grain", type=float, default=0.05, help="its grain diameter")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)
warnings.simplefilter("ignore", thermo_fd.ResultWarning)


def rivals(rate: float, grain: float) -> dict[str, dict]:
    """The changes to a case that make each model. `rate` is the inverse of the time that the water takes."""

    def unknown(*names: str) -> dict[str, dict[str, float]]:
        return {name: {"min": 1e-5 * rate, "max": 100 * rate} for name in names}

    first = {"model.A": 0.1 * rate, "model.B": 0.2 * rate, "estimate.starts": 1 if options.quick else 4}
    straining = {"parameters.kstr": rate, "parameters.exponent": 0.43}
    straining["sites.strained"] = {"A": f"kstr * (1 + x / {grain})^(-exponent)"}
    return {
        "one site": {**first, "sites.strained": {}, "estimate.parameters": unknown("A1", "B1")},
        "two sites": {
            **first,
            "sites.strained": {"A": 0.1 * rate, "B": 0.01 * rate},
            "estimate.parameters": unknown("A1", "B1", "strained_A1", "strained_B1"),
        },
        "straining": {
            **first,
            **straining,
            "estimate.parameters": {**unknown("A1", "B1", "kstr"), "exponent": {"min": 0.01, "max": 2}},
        },
    }


def synthetic(name: str, truth: dict[str, float], rng: np.random.Generator) -> thermo_fd.Case:
    """A breakthrough curve and a retention profile from one of the models, on a finer mesh and with 5% noise."""
    column = {
        "mesh": {"shape": "interval", "size": [1], "cells": [100]},
        "time": {"end": 6, "step": 0.02, "scheme": "bdf2"},
        "model": {"species": 1, "velocity": [1], "D": 0.02},
        "boundary": {"left": {"u": {"inflow": "pulse(t, 0, 2)"}}, "right": {"u": "outflow"}},
        "quantities": {"effluent": {"value": "u1", "at": [1]}},
    }
    fine = thermo_fd.load_case(column, {**rivals(1, 0.02)[name], "mesh.refine": 1, "time.step": 0.01})
    times, depths = np.linspace(1, 6, 31), np.linspace(0.05, 0.95, 10)
    solutions = thermo_fd.Simulation(fine).solve(truth, time=times)
    end, sources = solutions[-1], []
    curve = np.broadcast_arrays(times, 1, [solution.quantities["effluent"] for solution in solutions])
    profile = np.broadcast_arrays(6, depths, np.interp(depths, end.points[:, 0], end["v1"] + end["strained1"]))
    for kind, value, (t, x, clean) in (("curve", "u1", curve), ("profile", "v1 + strained1", profile)):
        file = options.out.absolute() / f"synthetic_{name.replace(' ', '_')}_{kind}.csv"
        noisy = clean * np.exp(0.05 * rng.standard_normal(len(t)))
        np.savetxt(file, np.column_stack([t, x, noisy]), delimiter=",", header="t,depth,c", comments="")
        sources.append({"file": file, "time": "t", "at": ["depth"], "measured": "c", "value": value, "residual": "log"})
    return thermo_fd.load_case(column, {"observations": sources, **rivals(1, 0.02)[name]})


TRUTHS = {
    "one site": {"A1": 0.6, "B1": 0.2},
    "two sites": {"A1": 1.0, "B1": 3.0, "strained_A1": 0.4, "strained_B1": 0.15},
    "straining": {"A1": 0.3, "B1": 0.4, "kstr": 2.0, "exponent": 0.5},
}
if options.case:
    data, models = {options.case.stem: thermo_fd.load_case(options.case)}, rivals(options.rate, options.grain)
else:
    rng, models = np.random.default_rng(0), rivals(1, 0.02)
    data = {name: synthetic(name, truth, rng) for name, truth in list(TRUTHS.items())[2 * options.quick :]}

rows = []
figure, panels = plt.subplots(1, len(data), figsize=(4.2 * len(data), 3.6), squeeze=False, layout="constrained")
for axes, (source, case) in zip(panels[0], data.items(), strict=True):
    cases = (thermo_fd.load_case(case, {**changes, "estimate.refine": False}) for changes in models.values())
    fits = dict(zip(models, map(thermo_fd.estimate, cases), strict=True))
    best = min(fit["aicc"] for fit in fits.values())
    for name, fit in sorted(fits.items(), key=lambda pair: pair[1]["aicc"]):
        rows.append((source, name, fit["ssr"], fit["aicc"] - best, int(fit["converged"])))
        print(f"Data {source}, model {name}: sum of squares {fit['ssr']:.4g}, ΔAICc {fit['aicc'] - best:.1f}")
        print("  The fit did not converge.\n" * (not fit["converged"]), end="")
    axes.bar_label(axes.bar(list(fits), [fit["aicc"] - best for fit in fits.values()]), fmt="%.1f")
    axes.set(xlabel="model", ylabel="AICc above the best", ymargin=0.1)
    axes.set_title(f"Data: {source}" + ", synthetic" * (not options.case), parse_math=False)

np.savetxt(
    options.out / "model_ranking.csv", rows, "%s", ",", header="data,model,ssr,delta_aicc,converged", comments=""
)
figure.savefig(options.out / "model_ranking.png")
