"""Do both theorems hold? The errors should fall as h² and as τ, under a bound with steady constants."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import thermo_fd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--out", type=Path, default=Path("results/convergence"), help="the folder for the figure and the table"
)
parser.add_argument("--quick", action="store_true", help="a small version")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

meshes = [12, 16] if options.quick else [12, 16, 24, 32, 48]
smaller = {"time.end": 0.05, "mollifier.radius": 0.25} if options.quick else {"mollifier.radius": 0.2}
case = thermo_fd.load_case(thermo_fd.example("coupled"), {**smaller, "data_error": {}})

rows = []
for cells in meshes:
    # τ shrinks as h², so that both parts of the fully discrete bound fall together.
    steps = round(case.time.end * cells**2 / 2)
    result = thermo_fd.converge(
        thermo_fd.load_case(case, {"mesh.cells": [cells] * 2, "time.step": case.time.end / steps})
    )
    bound, semidiscrete = result["error_bound"], result["semidiscrete"]
    found = [bound[key] for key in ("h", "tau", "value", "time_part", "order_h", "order_tau", "C4", "C5", "C6")]
    rows.append([*found, semidiscrete["value"], semidiscrete["C3"]])
    print(f"{cells}² cells: bound {bound['value']:.3g}, orders {bound['order_h']:.2f} and {bound['order_tau']:.2f}")

header = "h,tau,bound,time_part,order_h,order_tau,C4,C5,C6,semidiscrete_bound,C3"
np.savetxt(options.out / "convergence.csv", rows, "%.6g", ",", header=header, comments="")
table = dict(zip(header.split(","), np.transpose(rows), strict=True))

figure, (space, time, constants) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
space.loglog(table["h"], table["bound"], "o-", label="fully discrete, τ ∝ h²")
space.loglog(table["h"], table["semidiscrete_bound"], "s-", label="semidiscrete")
time.loglog(table["tau"], table["time_part"], "o-", label="time part")
for axes, step, errors, order in ((space, "h", "semidiscrete_bound", 2), (time, "tau", "time_part", 1)):
    axes.loglog(
        table[step], 0.7 * table[errors][0] * (table[step] / table[step][0]) ** order, "k--", label=f"slope {order}"
    )
    axes.set_xticks(table[step], [f"{value:.2g}" for value in table[step]])
    axes.set_xticks([], minor=True)
for name, style in (("C3", "s-"), ("C4", "o-"), ("C5", "o-"), ("C6", ".--")):
    constants.plot(table["h"], table[name], style, label=name)
space.set(xlabel="h", ylabel="error bound", title="Both bounds fall as h²")
time.set(xlabel="τ", ylabel="error bound", title="The time part falls as τ")
constants.set(xlabel="h", ylabel="constant", ylim=(0, None), title="The constants settle")
for axes in figure.axes:
    axes.legend()
figure.savefig(options.out / "convergence.png")
