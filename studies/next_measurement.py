"""Which further reading would shrink a prediction's spread the most? The data are the example's synthetic ones."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import thermo_fd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--out", type=Path, default=Path("results/next_measurement"), help="the folder for the figure and the table"
)
parser.add_argument("--quick", action="store_true", help="a small version")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

case = thermo_fd.load_case(thermo_fd.example("column"), {"time.step": 0.1 if options.quick else 0.025})
fit = thermo_fd.estimate(thermo_fd.load_case(case, {"estimate.refine": False}))
best = {name: found["value"] for name, found in fit["estimates"].items()}
covariance, noise = fit.arrays["covariance"], fit["observations"][0]["noise_level"]

# The prediction is what is still retained after twice as long. A reading is of the water or of the deposit.
depths, times = [2.5, 5, 7.5, 10], np.linspace(1, 20, 4 if options.quick else 39)
readings = {f"{kind} at {x:g} cm": {"value": kind, "at": [x]} for kind in ("u1", "v1") for x in depths}
longer = thermo_fd.load_case(case, {"time.end": 20, "quantities": {"retained": {"integral": "v1"}, **readings}})
simulation = thermo_fd.Simulation(longer)


def gradient(quantity: str, time: float) -> np.ndarray:
    reduced = simulation.reduced_functional(quantity, list(best), best, [time])
    return np.array([slope.dat.data_ro[0] for slope in reduced.derivative()])


# With the linearised model, a reading with the gradient g lowers the variance by (pᵀ C g)² / (gᵀ C g + noise²).
prediction = gradient("retained", 20)
variance, rows = prediction @ covariance @ prediction, []
figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
for name, reading in readings.items():
    slopes = np.array([gradient(name, time) for time in times])
    gains = (slopes @ covariance @ prediction) ** 2 / (np.sum(slopes @ covariance * slopes, axis=1) + noise**2)
    shares = np.sqrt(1 - gains / variance)
    rows += [(name, time, share) for time, share in zip(times, shares, strict=True)]
    panels[int(reading["value"] == "v1")].plot(times, 100 * shares, label=f"at {reading['at'][0]:g} cm")

rows.sort(key=lambda row: row[2])
np.savetxt(options.out / "next_measurement.csv", rows, "%s", ",", header="reading,time,spread_left", comments="")
name, time, share = rows[0]
print(
    f"The prediction's deviation is {variance**0.5:.3g}. One reading of {name}, at {time:g} h, "
    f"leaves {share:.0%} of it."
)
for axes, title in zip(panels, ("A reading of the water", "A reading of the deposit"), strict=True):
    axes.set(xlabel="time of the reading (h)", ylabel="% of the spread that is left", title=title)
    axes.legend()
figure.savefig(options.out / "next_measurement.png")
