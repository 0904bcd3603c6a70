"""Do the 95% intervals of a fit cover the truth 95 times in 100? The data are synthetic, from a finer mesh."""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import linalg

import thermo_fd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--out", type=Path, default=Path("results/interval_coverage"), help="the folder for the figure and the table"
)
parser.add_argument("--quick", action="store_true", help="a small version")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)
warnings.simplefilter("ignore", thermo_fd.ResultWarning)

# Each has the true values, the number of readings, and the lag-one correlation of their noise.
SCENARIOS = {
    "white noise": ({"D1": 0.5, "A1": 0.4, "B1": 0.1}, 40, 0.0),
    "correlation 0.8 with ar1": ({"D1": 0.5, "A1": 0.4, "B1": 0.1}, 160, 0.8),
    "release near zero": ({"D1": 0.5, "A1": 0.4, "B1": 0.002}, 40, 0.0),
}
NOISE, data = 0.01, options.out.absolute() / "synthetic.csv"
settings = {"time.step": 0.04, "observations.0.file": data, "estimate.refine": False}
settings |= {"estimate.parameters.D1.min": 0.05, "estimate.parameters.B1.min": 1e-5}
case = thermo_fd.load_case(thermo_fd.example("column"), {**settings, "model.D": 0.7, "model.A": 0.3, "model.B": 0.15})
fine = thermo_fd.Simulation(thermo_fd.load_case(case, {"mesh.refine": 2, "time.step": 0.005}))

rng, rows, fits = np.random.default_rng(1), [], 2 if options.quick else 100
figure, panels = plt.subplots(1, 3, figsize=(12, 3.6), sharey=True, layout="constrained")
for axes, (scenario, (truth, count, correlation)) in zip(panels, SCENARIOS.items(), strict=True):
    times = np.linspace(0, 10, count + 1)[1:]
    clean = [solution.quantities["effluent"] for solution in fine.solve(truth, time=times)]
    covariance = NOISE**2 * linalg.toeplitz(correlation ** np.arange(count))
    own, covered = (
        thermo_fd.load_case(case, {"observations.0.noise": "ar1" if correlation else "independent"}),
        np.zeros(3),
    )
    for noisy in rng.multivariate_normal(clean, covariance, fits, method="cholesky"):
        np.savetxt(data, np.column_stack([times, noisy]), delimiter=",", header="hours,c_over_c0", comments="")
        found = thermo_fd.estimate(own)["estimates"]
        covered += [found[name]["interval"][0] <= value <= found[name]["interval"][1] for name, value in truth.items()]
    rows += [(scenario, name, int(hits), fits) for name, hits in zip(truth, covered, strict=True)]
    print(f"{scenario}: {', '.join(truth)} are covered in {', '.join(f'{n:.0f}' for n in covered)} of {fits} fits")
    axes.plot(list(truth), 100 * covered / fits, "o")
    axes.axhspan(88, 99, alpha=0.15)
    axes.set(xlabel="parameter", ylabel="% of intervals that cover the truth", title=scenario)

np.savetxt(options.out / "interval_coverage.csv", rows, "%s", ",", header="scenario,name,covered,fits", comments="")
figure.savefig(options.out / "interval_coverage.png")
