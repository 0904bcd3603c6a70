"""What dispersion, deposition and release rates explain a breakthrough curve, and what do they predict?"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import thermo_fd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("results/inverse"), help="the folder for the figure and the table")
parser.add_argument("--quick", action="store_true", help="a small version")
parser.add_argument("--data", type=Path, help="your table, in place of the synthetic one")
parser.add_argument("--time", default="hours", help="its time column, or an expression over its columns")
parser.add_argument("--measured", default="c_over_c0", help="its concentration column")
parser.add_argument("--case", type=Path, help="your column, in place of the example: see `thermo-fd example column`")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

overrides = {"time.step": 0.05} if options.quick else {"estimate.starts": 4}
if options.data:
    columns = {"file": options.data.absolute(), "time": options.time, "measured": options.measured}
    overrides |= {f"observations.0.{key}": value for key, value in columns.items()}
try:
    case = thermo_fd.load_case(options.case or thermo_fd.example("column"), overrides)
    fit = thermo_fd.estimate(case, options.out / "fit", overwrite=True)
    # The fit's covariance becomes the uncertain input of a sweep, which gives the prediction band.
    sweep = {"uq.fit": (options.out / "fit").absolute(), "uq.error_bound": False}
    prediction = thermo_fd.uq(thermo_fd.load_case(case, sweep))
except thermo_fd.InputError as error:
    parser.error(str(error))

rows = [(name, found["value"], found["std"], *found["interval"]) for name, found in fit["estimates"].items()]
np.savetxt(options.out / "inverse.csv", rows, "%s", ",", header="parameter,value,std,low,high", comments="")
for name, value, std, *_ in rows:
    print(f"{name} = {value:.4g} ± {std:.2g}")

figure, (curve, predicted) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
source = options.data or options.case
curve.plot(
    fit.arrays["data0_times"], fit.arrays["data0_measured"], "o", label=source.name if source else "synthetic data"
)
curve.plot(fit.arrays["data0_times"], fit.arrays["data0_model"], label="fit")
curve.set(xlabel="time", ylabel="concentration", title="Data against fit")
curve.legend().get_texts()[0].set_parse_math(False)
low, median, high = prediction.arrays["bands"][..., -1]
predicted.fill_between(prediction.arrays["times"], low, high, alpha=0.4, label="5% to 95%")
predicted.plot(prediction.arrays["times"], median, linewidth=1, label="median")
predicted.set(xlabel="time", title="What the fit predicts")
predicted.set_ylabel(prediction["quantity_names"][-1], parse_math=False)
predicted.legend()
figure.savefig(options.out / "inverse.png")
