"""Is a quantity's stated error at least its true one, and not much more? Each case has an independent answer."""

import argparse
import json
import warnings
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import linalg, special

import thermo_fd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--out", type=Path, default=Path("results/error_coverage"), help="the folder for the figure and the table"
)
parser.add_argument("--quick", action="store_true", help="a small version")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)
warnings.simplefilter("ignore", thermo_fd.ResultWarning)

REFERENCE = Path(__file__).parent.parent / "tests" / "reference"
Known = tuple[thermo_fd.Case, dict[str, float]]


def slab(dimension: int, D: float, A: float, B: float) -> Known:
    """The lowest mode of a box with absorbing walls follows a 2 × 2 matrix exponential."""
    tables = {
        "mesh": {"shape": ("interval", "rectangle")[dimension - 1], "size": [1] * dimension, "cells": [16] * dimension},
        "time": {"end": 0.5, "step": 0.025},
        "model": {"species": 1, "D": D, "A": A, "B": B},
        "initial": {"u": "*".join(f"sin(pi*{axis})" for axis in "xy"[:dimension])},
        "quantities": {"deposit": {"integral": "v1"}, "middle": {"value": "u1", "at": [0.5] * dimension}},
    }
    u, v = linalg.expm(0.5 * np.array([[-D * dimension * np.pi**2 - A, B], [A, -B]]))[:, 0]
    return thermo_fd.load_case(tables), {"deposit": v * (2 / np.pi) ** dimension, "middle": u}


def front(D: float, cells: int) -> Known:
    """Ogata and Banks's solution, read long before the front reaches the outlet."""
    places = {"behind": 0.4, "ahead": 0.6}
    tables = {
        "mesh": {"shape": "interval", "size": [2], "cells": [cells]},
        "time": {"end": 0.5, "step": 0.005},
        "model": {"species": 1, "D": D, "velocity": [1]},
        "boundary": {"left": {"u": {"value": 1}}, "right": {"u": "outflow"}},
        "quantities": {name: {"value": "u1", "at": [x]} for name, x in places.items()},
    }
    near, far = ((np.array(list(places.values())) + shift) / np.sqrt(2 * D) for shift in (-0.5, 0.5))
    exact = (special.erfc(near) + np.exp(-(near**2)) * special.erfcx(far)) / 2
    return thermo_fd.load_case(tables), dict(zip(places, exact, strict=True))


def reference(name: str, cells: list[int], steps: int) -> Known:
    """The values are a spectral solver's."""
    case = thermo_fd.load_case(REFERENCE / f"{name}.toml")
    exact = json.loads((REFERENCE / f"{name}.json").read_text())["quantities"]
    return thermo_fd.load_case(case, {"mesh.cells": cells, "time.step": case.time.end / steps}), exact


RATES = [(0.1, 0.8, 0.3), (0.02, 4, 1), (0.3, 0.2, 3)]
cases = {
    f"slab {dimension}D {k}": partial(slab, dimension, *rates) for dimension in (1, 2) for k, rates in enumerate(RATES)
}
cases |= {f"front {D} {cells}": partial(front, D, cells) for D in (0.05, 0.01) for cells in (100, 200)}
RESOLUTIONS = {
    "coupled_1d": [([32], 20), ([64], 80), ([48], 200)],
    "coupled_2d": [([16, 16], 20), ([32, 32], 50)],
    "as_printed_2d": [([16, 16], 40), ([32, 32], 20)],
    "straining": [([100], 200), ([200], 600)],
    "warm_column": [([50], 100), ([100], 400)],
    "salt_release": [([100], 300), ([200], 600)],
}
for name, resolutions in RESOLUTIONS.items():
    cases |= {f"{name} {cells[0]}": partial(reference, name, cells, steps) for cells, steps in resolutions}

rows = []
for name in list(cases)[:: 6 if options.quick else 1]:
    case, exact = cases[name]()
    for scheme in ("euler", "bdf2"):
        result = thermo_fd.run(thermo_fd.load_case(case, {"time.scheme": scheme}))
        for quantity, value in exact.items():
            true, stated = abs(result["quantities"][quantity] - value), result["quantity_errors"][quantity]["value"]
            # The spectral values are good to 2e-5, so a smaller miss is not known to be the run's.
            if true > 2e-5 * abs(value):
                rows.append((name, scheme, quantity, true / abs(value), stated / abs(value)))

np.savetxt(options.out / "error_coverage.csv", rows, "%s", ",", header="case,scheme,quantity,true,stated", comments="")
_, schemes, _, true, stated = map(np.array, zip(*rows, strict=True))
verdict = f"{np.sum(stated >= true)} of {len(rows)} errors are covered, in {len({row[:2] for row in rows})} cases"
print(f"{verdict}. The median ratio is {np.median(stated / true):.2f}, and the least {np.min(stated / true):.2f}.")
figure, axes = plt.subplots(layout="constrained")
for scheme in np.unique(schemes):
    axes.loglog(true[schemes == scheme], stated[schemes == scheme], ".", label=scheme)
axes.plot(*[[true.min(), true.max()]] * 2, "k", linewidth=0.8, label="stated = true")
axes.set(xlabel="true relative error", ylabel="stated relative error", title=verdict)
axes.legend()
figure.savefig(options.out / "error_coverage.png")
