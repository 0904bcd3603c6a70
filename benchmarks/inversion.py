"""A conductivity field from synthetic heads and colloid readings, on finer meshes. Usage: inversion.py [CELLS ...]"""

import itertools
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import thermo_fd

PRIOR = {"distribution": "lognormal", "median": 1.0, "sigma": 1.0, "correlation_length": 0.25, "covariance": "matern"}
WELLS = list(itertools.product(np.linspace(0.1, 0.9, 5).tolist(), repeat=2))
TIMES = [0.1, 0.2, 0.3, 0.4]
STD = {"head": 0.01, "u1": 0.02}
AQUIFER = {
    "mesh": {"shape": "rectangle", "size": [1, 1], "cells": [96, 96]},
    "time": {"end": 0.4, "step": 0.01, "scheme": "bdf2"},
    "medium": {"porosity": 0.3, "dispersivity": [0.05, 0.02]},
    "flow": {"conductivity": 1.0},
    "model": {"species": 1, "D": 0.01, "A": 0.5},
    "boundary": {
        "left": {"head": {"value": 1}, "u": {"inflow": 1}},
        "right": {"head": {"value": 0}, "u": "outflow"},
        "bottom": {"u": "no-flux"},
        "top": {"u": "no-flux"},
    },
    "quantities": {f"{name} {k}": {"value": name, "at": list(at)} for name in STD for k, at in enumerate(WELLS)},
}


def truth(points: np.ndarray) -> np.ndarray:
    """A sum of random waves with about the prior's size and length."""
    rng = np.random.default_rng(0)
    waves = np.cos(points @ rng.normal(0, 6, (2, 40)) + rng.uniform(0, 2 * np.pi, 40))
    return np.exp(waves.sum(axis=1) / np.sqrt(20))


def observations(folder: Path) -> list[dict[str, Any]]:
    """25 heads and 100 colloid readings, from a mesh that no fit uses."""
    case, rng, tables = thermo_fd.load_case(AQUIFER), np.random.default_rng(1), []
    solutions = thermo_fd.Simulation(case).solve({"conductivity": truth(case.mesh.points)}, time=TIMES)
    for name, std in STD.items():
        rows = [
            (solution.time, *at, solution.quantities[f"{name} {k}"] + std * rng.standard_normal())
            for solution in (solutions[:1] if name == "head" else solutions)
            for k, at in enumerate(WELLS)
        ]
        np.savetxt(path := folder / f"{name}.csv", rows, delimiter=",", header="t,x,y,value", comments="")
        tables.append(
            {"file": str(path), "time": "t", "at": ["x", "y"], "measured": "value", "value": name, "std": std}
        )
    return tables


def main(sizes: tuple[int, ...] = (32, 64, 128)) -> None:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        fit = {"observations": observations(Path(folder)), "estimate.fields.conductivity.prior": PRIOR}
        for cells in sizes:
            began = time.process_time()
            result = thermo_fd.estimate(thermo_fd.load_case(AQUIFER, {**fit, "mesh.cells": [cells, cells]}))
            seconds, arrays = time.process_time() - began, result.arrays
            errors = (
                np.log(arrays["field_conductivity"] / truth(arrays["points"])) / arrays["field_conductivity_log_std"]
            )
            print(
                f"{cells}²: {result['solves']} solves {result['solves_by_kind']} and {seconds:.0f} s of CPU, rank "
                f"{result['hessian']['rank']}, converged {result['converged']}. "
                f"The truth is within two deviations at {np.mean(np.abs(errors) < 2):.0%} of {len(errors)} vertices"
            )


if __name__ == "__main__":
    main(*[tuple(map(int, sys.argv[1:]))][: len(sys.argv) - 1])
