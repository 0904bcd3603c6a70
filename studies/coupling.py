"""How much do the thermal coupling, the mollifier radius δ and the number of sizes N change the deposit?"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import thermo_fd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--out", type=Path, default=Path("results/coupling"), help="the folder for the figure and the table"
)
parser.add_argument("--quick", action="store_true", help="a small version")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

resolution = {"time.step": 0.02} if options.quick else {"mesh.cells": [48, 48], "time.step": 0.002}
base = thermo_fd.load_case(thermo_fd.example("coupled"), {**resolution, "sensitivity": {}, "uncertain": {}})


def deposit(strength: float = 1.0, radius: float = 0.15, species: int = 3) -> float:
    """The deposited mass, with coefficients that are formulas in the size i, so that any N can use them."""
    model = {"species": species, "K": 0.2, "D": "0.15 / i^(1/3)", "A": "0.5 * i^(2/3)", "B": "0.3 / i"}
    model |= {"T": f"{strength} * 0.3 / i", "F": f"{strength} * 0.2 * i^(1/3)"}
    monomers_only = ["loading * (sin(pi*x) * sin(pi*y))^2"] + [0] * (species - 1)
    changes = {"model": model, "mollifier.radius": radius, "initial.u": monomers_only, "quantities": {}}
    return thermo_fd.Simulation(thermo_fd.load_case(base, changes)).solve().quantities["deposited"]


sweeps = {
    "strength": ("T and F, times their usual values", [0, 1, 2] if options.quick else [0, 0.5, 1, 1.5, 2, 3]),
    "radius": ("mollifier radius δ", [0.15, 0.4] if options.quick else [0.05, 0.1, 0.15, 0.2, 0.3, 0.4]),
    "species": ("largest cluster size N", [1, 3, 6] if options.quick else [1, 2, 3, 5, 8, 12, 20]),
}
usual, rows = deposit(), []
figure, panels = plt.subplots(1, 3, figsize=(12, 3.8), sharey=True, layout="constrained")
for axes, (name, (meaning, values)) in zip(panels, sweeps.items(), strict=True):
    deposits = np.array([deposit(**{name: value}) for value in values])
    rows += [(name, value, found) for value, found in zip(values, deposits, strict=True)]
    axes.plot(values, 100 * (deposits / usual - 1), "o-")
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set(xlabel=meaning, ylabel="% change in the deposit")
    print(f"{meaning}: the deposit changes by up to {100 * np.abs(deposits / usual - 1).max():.2g}%")
panels[2].locator_params("x", integer=True)
figure.suptitle(f"Against a deposit of {usual:.4g} at the usual coupling, δ = 0.15 and N = 3")
figure.savefig(options.out / "coupling.png")
np.savetxt(options.out / "coupling.csv", rows, "%s", ",", header="varied,value,deposit", comments="")
