"""Multilevel against plain sampling for a rough conductivity at 128², and what the default bound adds to a sweep."""

import time
import warnings
from typing import Any

import thermo_fd

FIELD = {"distribution": "lognormal", "median": 1, "sigma": 1, "correlation_length": 0.1, "covariance": "exponential"}
AQUIFER = {
    "mesh": {"shape": "rectangle", "size": [1, 1], "cells": [128, 128]},
    "time": {"end": 0.4, "step": 0.08},
    "medium": {"porosity": 0.4, "dispersivity": [0.05, 0.01]},
    "flow": {"conductivity": 1.0},
    "model": {"species": 1, "D": 0.01, "A": 0.5},
    "boundary": {
        "left": {"head": {"value": 1}, "u": {"inflow": 1}},
        "right": {"head": {"value": 0}, "u": "outflow"},
        "bottom": {"u": "no-flux"},
        "top": {"u": "no-flux"},
    },
    "quantities": {"discharge": {"flux": "water", "through": "right"}, "mobile": {"integral": "u1"}},
    "uncertain": {"conductivity": FIELD},
    "uq": {"error_bound": False, "tolerance": 0.01},
}


def timed(case: Any, changes: dict[str, Any]) -> tuple[Any, float]:
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=thermo_fd.ResultWarning):
        return thermo_fd.uq(thermo_fd.load_case(case, changes)), time.process_time() - began


def levels() -> None:
    """Whole commands, each with its check of the mesh and the step."""
    timed(AQUIFER, {"mesh.cells": [16, 16], "uq.samples": 128})  # this compiles
    seconds = {}
    for method in ("multilevel", "sampling"):
        result, seconds[method] = timed(AQUIFER, {"uq.method": method})
        found, solves = result["statistics"]["discharge"], [own["samples"] for own in result["sampling"]["levels"]]
        print(f"{method}: {found['mean']:.4f} ± {found['mean_error']:.4f} in {seconds[method]:.1f} s, solves {solves}")
    print(f"The levels take {seconds['multilevel'] / seconds['sampling']:.2f} of the time of plain sampling")


def default_bound() -> None:
    case = thermo_fd.load_case(thermo_fd.example("straining"))
    inputs = {
        name: {"distribution": "lognormal", "median": case.parameters[name], "sigma": 0.2} for name in ("A1", "B1")
    }
    without, default = (
        min(timed(case, {"uncertain": inputs, "uq": settings})[1] for _ in range(2))
        for settings in ({"error_bound": False}, {})
    )
    print(f"A column with the default bound: {default / without:.1f} times the {without:.1f} s without it")


def main() -> None:
    levels()
    default_bound()


if __name__ == "__main__":
    main()
