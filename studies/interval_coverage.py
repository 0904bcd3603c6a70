"""Do the 95% intervals of a fit cover the truth 95 times in 100? The data are synthetic, from a finer mesh."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import thermo_fd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--out", type=Path, default=Path("results/interval_coverage"), help="the folder for the figure and the table"
)
parser.add_argument("--quick", action="store_true", help="a small version")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

truth, noise = {"D1": 0.5, "A1": 0.4, "B1": 0.1}, 0.01
data = options.out.absolute() / "synthetic.csv"
settings = {
    "time.step": 0.05,
    "observations.0.file": data,
    "estimate.refine": False,
    "estimate.parameters.D1.min": 0.05,
}
case = thermo_fd.load_case(thermo_fd.example("column"), {**settings, "model.D": 0.7, "model.A": 0.3, "model.B": 0.15})

exact = {f"model.{name[0]}": value for name, value in truth.items()}
fine = thermo_fd.run(thermo_fd.load_case(case, {**exact, "mesh.refine": 2, "time.step": 0.005})).arrays
times = np.linspace(0.25, 10, 40)
clean = np.interp(times, fine["times"], fine["series"][:, 0])

rng, rows = np.random.default_rng(1), []
for _ in range(4 if options.quick else 100):
    noisy = clean + noise * rng.standard_normal(len(times))
    np.savetxt(data, np.column_stack([times, noisy]), delimiter=",", header="hours,c_over_c0", comments="")
    found = thermo_fd.estimate(case)["estimates"]
    # The miss in half-widths of the interval, so that the truth is covered between -1 and 1.
    rows.append([2 * (found[name]["value"] - value) / np.ptp(found[name]["interval"]) for name, value in truth.items()])

np.savetxt(options.out / "interval_coverage.csv", rows, "%.6g", ",", header=",".join(truth), comments="")
figure, panels = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for axes, name, misses in zip(panels, truth, np.transpose(rows), strict=True):
    verdict = f"{name}: covered in {np.sum(np.abs(misses) <= 1)} of {len(rows)}"
    print(verdict)
    axes.hist(misses, np.linspace(-2, 2, 21))
    axes.axvspan(-1, 1, alpha=0.15)
    axes.set(xlabel="(estimate − truth) / half-width of the interval", ylabel="fits", title=verdict)
figure.savefig(options.out / "interval_coverage.png")
