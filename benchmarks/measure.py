"""One measurement, in a process of its own so that its memory is its own. Usage: measure.py NAME JSON_ARGUMENTS"""

import itertools
import json
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import thermo_fd
from thermo_fd.analysis.accuracy.errors import errors_of_a_run
from thermo_fd.analysis.accuracy.twins import Twins
from thermo_fd.analysis.run import run
from thermo_fd.workbench import Workbench

STARTED = time.perf_counter()
CASE = Path(__file__).parent.parent / "tests" / "reference" / "coupled_2d.toml"
COLUMN = CASE.with_stem("blocking")
SEVEN = ["K", "D1", "T1", "F2", "A2", "B2", "rate"]


def simulation(overrides: dict[str, Any]) -> Any:
    return thermo_fd.Simulation(thermo_fd.load_case(CASE, overrides))


def best_times(*jobs: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The jobs take turns, so that a slow spell of the machine does not fall on just one."""
    best = [float("inf")] * len(jobs)
    for _ in range(repeats):
        for k, job in enumerate(jobs):
            began = time.perf_counter()
            job()
            best[k] = min(best[k], time.perf_counter() - began)
    return best


def forward(cells: int) -> dict[str, float]:
    model = simulation({"mesh.cells": [cells] * 2})
    return {"settled": model.solve().quantities["settled"], "forward": best_times(model.solve)[0]}


def derivatives() -> dict[str, float]:
    model = simulation({})
    reduced = model.reduced_functional("settled", SEVEN)
    point = [control.control for control in reduced.controls]
    jobs = {
        "forward": model.solve,
        "seven": lambda: model.reduced_functional("settled", SEVEN).derivative(),
        "all": lambda: model.reduced_functional("settled", list(model.case.parameters)).derivative(),
        "adjoint": reduced.derivative,
        "tangent": lambda: reduced.tlm(point),
    }
    return dict(zip(jobs, best_times(*jobs.values()), strict=True))


def stepping(overrides: dict[str, Any]) -> dict[str, float]:
    """As `run` steps, with its quantities and mass balance. The first step holds set-up, so it is timed apart."""
    marks = [(stretch.step, time.perf_counter()) for stretch in Workbench(thermo_fd.load_case(CASE, overrides)).march()]
    return {"start": marks[1][1] - STARTED, "step": (marks[-1][1] - marks[1][1]) / (marks[-1][0] - 1)}


def column(overrides: dict[str, Any]) -> dict[str, float]:
    """Each solve is at new parameter values."""
    model, rates = thermo_fd.Simulation(thermo_fd.load_case(COLUMN, overrides)), itertools.count(3.001, 0.001)
    outlet, start = model.solve().quantities["outlet"], time.perf_counter() - STARTED
    names = ["D1", "A1", "B1", "capacity1"]
    forward, gradient = best_times(
        lambda: model.solve({"A1": next(rates)}),
        lambda: model.reduced_functional("outlet", names, {"A1": next(rates)}).derivative(),
        repeats=20,
    )
    return {"outlet": outlet, "start": start, "forward": forward, "gradient": gradient}


def running(name: str, overrides: dict[str, Any]) -> dict[str, float]:
    """A solve, the steps of `run`, and those of its error check. All are set up before they are timed."""
    bench = Workbench(thermo_fd.load_case(CASE.with_stem(name), overrides))
    model, twins, (course,) = thermo_fd.Simulation(bench.case), Twins(bench), run(bench)
    jobs = {
        "solve": model.solve,
        "run": lambda: list(run(bench)),
        "check": lambda: errors_of_a_run(twins, course),
    }
    return dict(zip(jobs, best_times(*jobs.values(), repeats=10), strict=True))


def lens() -> dict[str, float]:
    case = thermo_fd.load_case(CASE.with_stem("lens"))
    model, euler = thermo_fd.Simulation(case), thermo_fd.Simulation(thermo_fd.load_case(case, {"time.scheme": "euler"}))
    jobs = {
        "euler": euler.solve,
        "forward": model.solve,
        "gradient": lambda: model.reduced_functional("mobile", ["contrast", "thinning", "heat_capacity"]).derivative(),
    }
    return {"heat": euler.solve().quantities["heat"], **dict(zip(jobs, best_times(*jobs.values()), strict=True))}


def slow_clogging() -> dict[str, float]:
    keys = {"medium.deposit_volume": 5e-5, "time.end": 2000, "accuracy.tolerance": 1e-3}
    result = thermo_fd.run(thermo_fd.load_case(CASE.with_stem("clogging"), keys))
    return {"seconds": time.perf_counter() - STARTED, "steps": result["steps"], "met": result["accuracy"]["met"]}


def long_gradient() -> dict[str, float]:
    reduced = simulation({"time.step": 0.2 / 5000}).reduced_functional("settled", SEVEN)
    return {"slope": float(reduced.derivative()[4].dat.data_ro[0])}


def repeated() -> dict[str, float]:
    model, resident = simulation({"time.end": 0.02}), []
    for k in range(200):
        model.reduced_functional("settled", SEVEN, {"K": 0.2 + k / 1000}).derivative()
        resident.append(int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20)
    return {"after_20": resident[19], "after_200": resident[-1]}


if __name__ == "__main__":
    found = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    print(json.dumps({**found, "peak_gib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}), flush=True)
