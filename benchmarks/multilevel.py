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
    """Plain sampling would take minutes. So its time is that of one draw, times the draws that give 1% of the mean."""
    timed(AQUIFER, {"mesh.cells": [16, 16], "uq.samples": 128})  # this compiles
    result, seconds = timed(AQUIFER, {"uq.method": "multilevel"})
    found, solves = result["statistics"]["discharge"], [own["samples"] for own in result["sampling"]["levels"]]
    print(f"Multilevel: {found['mean']:.4f} ± {found['mean_error']:.4f} in {seconds:.1f} s, from {solves} solves")
    plain = {"uq.method": "sampling", "accuracy.check": False}
    few, more = (timed(AQUIFER, plain | {"uq.samples": count})[1] for count in (16, 80))
    draws, each = (found["std"] / (0.01 * found["mean"])) ** 2, (more - few) / 64
    print(f"Plain sampling: {draws:.0f} draws of {each:.3f} s. The levels take {seconds / draws / each:.2f} of that")


def default_bound() -> None:
    case = thermo_fd.load_case(thermo_fd.example("straining"))
    inputs = {
        name: {"distribution": "lognormal", "median": case.parameters[name], "sigma": 0.2} for name in ("A1", "B1")
    }
    # The two take turns, so that a slow spell of the machine does not fall on just one.
    rounds = [
        [timed(case, {"uncertain": inputs, "uq": own})[1] for own in ({"error_bound": False}, {})] for _ in range(4)
    ]
    without, default = map(min, zip(*rounds, strict=True))
    print(f"A column with the default bound: {default / without:.1f} times the {without:.1f} s without it")


def main() -> None:
    levels()
    default_bound()


if __name__ == "__main__":
    main()
