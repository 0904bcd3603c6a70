"""From synthetic well data to a map of the conductivity, and to the chance that a new well pumps too many colloids.

Colloids leak into an aquifer upstream. Twelve wells give heads and colloid readings. Units: m, days and g.
"""

import argparse
import itertools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

import thermo_fd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("results/well_field"), help="the folder for the results")
parser.add_argument("--quick", action="store_true", help="a small version")
parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

WELLS = list(itertools.product([30, 70, 110, 150], [25, 60, 95]))
STD = {"head": 0.03, "u1": 0.04}
RATE, LIMIT = 8.0, 0.26  # m²/d, and g/m³ in the pumped water
PRIOR = {"distribution": "lognormal", "median": 10, "sigma": 0.7, "correlation_length": 50, "covariance": "matern"}
PRIOR["sigma"] = 0.2 if options.quick else PRIOR["sigma"]  # a narrow prior needs few draws to check
cells = [15, 9] if options.quick else [40, 24]
aquifer = thermo_fd.load_case(
    {
        "mesh": {"shape": "rectangle", "size": [200, 120], "cells": cells},
        "time": {"end": 400, "step": 50 if options.quick else 20, "scheme": "bdf2"},
        "medium": {"porosity": 0.25, "dispersivity": [12, 4]},
        "flow": {"conductivity": 10.0},
        "model": {"species": 1, "D": 0.01, "A": 0.002},
        "boundary": {
            "left": {"head": {"value": 2}, "u": {"inflow": "exp(-((y - 75) / 25)^2)"}},
            "right": {"head": {"value": 0}, "u": "outflow"},
            "bottom": {"u": "no-flux"},
            "top": {"u": "no-flux"},
        },
        "quantities": {f"{name} {k}": {"value": name, "at": list(at)} for name in STD for k, at in enumerate(WELLS)},
        "units": {"x": "m", "y": "m", "t": "d", "conductivity": "m/d", "head": "m", "u": "g/m³"},
    }
)
supply = {"at": [160, 40], "radius": 14, "rate": -RATE}
pumped = {"pumped": {"flux": "u1", "through": "supply"}}
# The new well may draw clean water back in from downstream.
pumping = thermo_fd.load_case(
    aquifer, {"wells.supply": supply, "boundary.right.u": {"inflow": 0}, "quantities": pumped}
)

# The synthetic truth has a permeable channel and a tight lens.
x, y = aquifer.mesh.points.T
channel, lens = np.exp(-(((y - 85 + 0.25 * x) / 22) ** 2)), np.exp(-((x - 120) ** 2 + (y - 100) ** 2) / 35**2)
truth = 7 * np.exp(1.2 * channel - lens)
solutions = thermo_fd.Simulation(aquifer).solve({"conductivity": truth}, time=[100, 200, 300, 400])
rng, observations = np.random.default_rng(0), []
for name, std in STD.items():
    rows = [
        (solution.time, *at, solution.quantities[f"{name} {k}"] + std * rng.standard_normal())
        for solution in (solutions[:1] if name == "head" else solutions)
        for k, at in enumerate(WELLS)
    ]
    path = options.out.resolve() / f"{name}_synthetic.csv"
    np.savetxt(path, rows, delimiter=",", header="t,x,y,reading", comments="")
    observations.append(
        {"file": str(path), "time": "t", "at": ["x", "y"], "measured": "reading", "value": name, "std": std}
    )

# With the Gaussian alone, uq warns that the prediction's mean is off by a fifth of its deviation.
settings = {"fields": {"conductivity": {"prior": PRIOR}}, "posterior": not options.quick, "effective_draws": 300}
to_fit = thermo_fd.load_case(aquifer, {"observations": observations, "estimate": settings})
fit = thermo_fd.estimate(to_fit, options.out / "fit", overwrite=True, jobs=options.jobs)

sweep = {"thresholds": {"pumped": LIMIT * RATE}, "error_bound": False, "method": "sampling"}
sweep["samples"] = 60 if options.quick else 1000
inputs = {
    "before the data": {"uq": sweep, "uncertain.conductivity": PRIOR},
    "after them": {"uq": {**sweep, "fit": str(options.out.resolve() / "fit")}},
}
true = thermo_fd.Simulation(pumping).solve({"conductivity": truth}).quantities["pumped"] / RATE
figure, panels = plt.subplots(2, 2, figsize=(10, 6.2), layout="constrained")
rows = []
for name, changes in inputs.items():
    result = thermo_fd.uq(thermo_fd.load_case(pumping, changes), jobs=options.jobs)
    found = result["statistics"]["pumped"]
    chance, error = found["exceedance"]["probability"], found["exceedance_error"]
    rows.append((name, found["mean"] / RATE, found["std"] / RATE, chance, error, true))
    print(f"The chance of passing the limit, {name}: {chance:.3f} ± {error:.3f}")
    panels[1, 1].hist(
        result.arrays["sample_outputs"][:, 0] / RATE, 60, range=(0, 0.4), density=True, alpha=0.6, label=name
    )
print(f"In the synthetic truth, the well pumps {true:.3g} g/m³. The limit is {LIMIT:g}.")
header = "inputs,mean,std,exceedance,exceedance_error,true"
np.savetxt(options.out / "well_field.csv", rows, "%s", ",", header=header, comments="")

scale = {"norm": LogNorm(truth.min(), truth.max())}
maps = (
    ("Synthetic conductivity (m/d)", truth, scale),
    ("Most probable conductivity (m/d)", fit.arrays["field_conductivity"], scale),
    ("Deviation of its logarithm", fit.arrays["field_conductivity_log_std"], {"cmap": "magma", "vmax": PRIOR["sigma"]}),
)
for axes, (title, values, style) in zip(panels.flat, maps, strict=False):
    image = axes.tripcolor(x, y, aquifer.mesh.cells, values, shading="gouraud", **style)
    bar = figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.04, 1)))
    if "norm" in style:
        bar.set_ticks([3, 5, 10, 20], labels=["3", "5", "10", "20"])
        bar.minorticks_off()
    axes.plot(*np.transpose(WELLS), "o", mfc="white", mec="black", markersize=4)
    axes.plot(*supply["at"], "*", mfc="red", mec="black", markersize=12)
    axes.set(xlabel="x (m)", ylabel="y (m)", title=title, xlim=(0, 200), ylim=(0, 120))
panels[1, 1].axvline(LIMIT, color="black", label="limit")
panels[1, 1].axvline(true, color="black", linestyle=":", label="synthetic truth")
panels[1, 1].set(xlabel="colloids in the pumped water (g/m³)", ylabel="density", title="The new well (star) at 400 d")
panels[1, 1].legend()
figure.savefig(options.out / "well_field.png")
