"""The work needed for a standard deviation good to 1%: Monte Carlo, plain chaos and gradient-enhanced chaos."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import thermo_fd

CASE = Path(__file__).parent.parent / "tests" / "reference" / "coupled_1d.toml"
TWELVE = ["K", "D1", "D2", "T1", "T2", "F1", "F2", "A1", "A2", "B1", "B2", "rate"]
SEEDS = range(10)


def uncertain_case(**settings: Any) -> Any:
    case = thermo_fd.load_case(CASE, {"mesh.cells": [24], "time.step": 0.025, "sensitivity": {}})
    spans = {
        name: {"distribution": "uniform", "min": 0.5 * case.parameters[name], "max": 1.5 * case.parameters[name]}
        for name in TWELVE
    }
    quantity = {"settled": {"integral": "v1 + 2*v2"}}
    return thermo_fd.load_case(
        case, {"uncertain": spans, "quantities": quantity, "uq": {"error_bound": False, **settings}}
    )


def samples_needed(exact: float, gradients: bool) -> int:
    """The least design, growing by a quarter each time, whose RMS error over the seeds is under 1%."""
    count = 4
    while True:
        runs = [thermo_fd.uq(uncertain_case(samples=count, gradients=gradients, seed=seed)) for seed in SEEDS]
        if np.sqrt(np.mean([(run["statistics"]["settled"]["std"] / exact - 1) ** 2 for run in runs])) < 0.01:
            return count
        count += max(1, count // 4)


def main() -> None:
    warnings.simplefilter("ignore", thermo_fd.ResultWarning)
    reference = thermo_fd.uq(uncertain_case(samples=1000, order=3))
    exact, values = reference["statistics"]["settled"]["std"], reference.arrays["sample_outputs"][:, 0]
    # The RMS error of a sampled deviation is √((kurtosis − 1) / 4n).
    monte_carlo = (np.mean((values - values.mean()) ** 4) / values.var() ** 2 - 1) / 4 / 0.01**2
    model, seconds = thermo_fd.Simulation(thermo_fd.load_case(CASE)), []
    for job in [model.solve, lambda: model.reduced_functional("settled", TWELVE).derivative()] * 3:
        began = time.perf_counter()
        job()
        seconds.append(time.perf_counter() - began)
    print(f"Monte Carlo: {monte_carlo:.0f} solves, from the sampled kurtosis")
    for name, gradients, cost in (
        ("Plain chaos", False, 1),
        ("Gradient-enhanced chaos", True, min(seconds[1::2]) / min(seconds[::2])),
    ):
        count = samples_needed(exact, gradients)
        print(f"{name}: {count} samples, worth {count * cost:.0f} solves: {monte_carlo / count / cost:.0f} times less")


if __name__ == "__main__":
    main()
