"""Which coefficients control the deposit, and how far can the gradient be trusted?"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import thermo_fd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--out", type=Path, default=Path("results/sensitivity"), help="the folder for the figure and the table"
)
parser.add_argument("--quick", action="store_true", help="a small version")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

resolution = {"time.step": 0.02} if options.quick else {"mesh.cells": [48, 48], "time.step": 0.002}
case = thermo_fd.load_case(thermo_fd.example("coupled"), {**resolution, "sensitivity": {"quantities": ["deposit"]}})
result = thermo_fd.sensitivity(case)
deposit, shares = result["quantities"]["deposit"], result["normalised"]["deposit"]
ranking = sorted(shares, key=lambda name: -abs(shares[name]))

# One Simulation serves every value, so the gradient's prediction is cheap to test.
simulation = thermo_fd.Simulation(case)
changes = np.linspace(-0.5, 0.5, 3 if options.quick else 11)
responses = {
    name: np.array([simulation.solve({name: case.parameters[name] * (1 + c)}).quantities["deposit"] for c in changes])
    for name in ranking[:4]
}

rows = [(name, case.parameters[name], result["gradient"]["deposit"][name], shares[name]) for name in ranking]
np.savetxt(options.out / "sensitivity.csv", rows, "%s", ",", header="parameter,value,gradient,normalised", comments="")
print(f"The deposit is {deposit:.4g}. It depends most on {', '.join(ranking[:4])}.")

figure, (ranked, curves) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
ranked.barh(ranking[::-1], [shares[name] for name in ranking[::-1]])
ranked.set(xlabel="% change in the deposit per %", ylabel="parameter", title="Every gradient, from one reverse sweep")
for name, response in responses.items():
    (line,) = curves.plot(100 * changes, 100 * (response / deposit - 1), "o", label=name)
    curves.plot(100 * changes, 100 * changes * shares[name], color=line.get_color())
curves.set(
    xlabel="% change in the parameter", ylabel="% change in the deposit", title="Solves (dots) and gradients (lines)"
)
curves.legend()
figure.savefig(options.out / "sensitivity.png")
