"""With uncertain coefficients and initial data, how wrong can a run be, and when does refining stop helping?"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import thermo_fd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--out", type=Path, default=Path("results/uq_sweep"), help="the folder for the figure and the table"
)
parser.add_argument("--quick", action="store_true", help="a small version")
parser.add_argument("--jobs", type=int, default=1, help="samples to run at a time")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

smaller = {"time.end": 0.04, "time.step": 0.01, "mollifier.radius": 0.3, "uq.tolerance": 0.1} if options.quick else {}
case = thermo_fd.load_case(thermo_fd.example("coupled"), smaller)

rows = []
for cells in [8, 12] if options.quick else [16, 24, 32]:
    refined = thermo_fd.load_case(case, {"mesh.cells": [cells] * 2, "time.step": case.time.step * (16 / cells) ** 2})
    # The samples are stored in the folder, so a second run of this script reuses them.
    result = thermo_fd.uq(refined, options.out / f"cells_{cells}", overwrite=True, jobs=options.jobs)
    bound, data = result["statistics"]["error_bound"], result["statistics"]["data_part"]
    rows.append([cells, *bound["quantiles"].values(), data["mean"]])
print(result["plan"]["advice"])

np.savetxt(options.out / "uq_sweep.csv", rows, "%.6g", ",", header="cells,q05,q50,q95,data_part", comments="")
meshes, low, median, high, floor = np.transpose(rows)

figure, (bounds, blame) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
bounds.errorbar(meshes, median, [median - low, high - median], marker="o", capsize=4, label="bound, 5% to 95%")
bounds.plot(meshes, floor, "k--", label="its part from the data error")
bounds.set(
    xlabel="cells per side, with τ ∝ h²", ylabel="error bound", ylim=(0, None), title="The data error is the floor"
)
bounds.legend()
blame.bar(list(bound["sobol_total"]), list(bound["sobol_total"].values()))
blame.set(xlabel="uncertain input", ylabel="total Sobol index of the bound", title="Which input is to blame")
figure.savefig(options.out / "uq_sweep.png")
