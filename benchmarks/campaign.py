"""The cost of campaigns and of long tables, on synthetic data. Each figure is from a process of its own.

Times are CPU seconds after a small fit of the same kind has loaded and compiled everything. Memory is the peak.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import thermo_fd
from thermo_fd.analysis.posterior.likelihood import Likelihood
from thermo_fd.inputs.data.observations import read_experiments

COLUMN: dict[str, Any] = {
    "parameters": {"speed": 5.0, "R": 1.5, "stop": 2.0},
    "mesh": {"shape": "interval", "size": [10], "cells": [60]},
    "time": {"end": 10, "step": 0.04, "scheme": "bdf2"},
    "medium": {"porosity": 0.4, "dispersivity": 0.3, "retardation": "R"},
    "model": {"species": 1, "velocity": ["speed"], "A": 0.2, "B": 0.1},
    "boundary": {"left": {"u": {"inflow": "pulse(t, 0, stop)"}}, "right": {"u": "outflow"}},
}
SHARED = {"R": {"min": 1, "max": 5}, "dispersivity": {"min": 0.01, "max": 5}}
RATE = {"min": 0.001, "max": 10}
OUTLET = {"time": "t", "measured": "c", "value": "u1", "at": [10]}
TIMES = np.arange(1, 41) / 4


def runs(count: int) -> dict[str, np.ndarray]:
    model, rng, parts = thermo_fd.Simulation(COLUMN), np.random.default_rng(0), []
    for k in range(count):
        values = {"speed": 4.0 + k % 3, "A1": rng.uniform(0.1, 0.6), "B1": rng.uniform(0.05, 0.3), "R": 1.3}
        c = [solution.u[0, -1] for solution in model.solve(values, time=TIMES)] + rng.normal(0, 0.01, len(TIMES))
        parts.append(np.column_stack([np.full(len(TIMES), k), np.full(len(TIMES), values["speed"]), TIMES, c]))
    return dict(zip(("run", "flow", "t", "c"), np.vstack(parts).T, strict=True))


def campaign(data: dict[str, np.ndarray]) -> dict[str, Any]:
    source = {"data": data, "by": "run", "set": {"speed": "flow"}, **OUTLET}
    unknowns = SHARED | {name: RATE | {"each": True} for name in ("A1", "B1")}
    return COLUMN | {"observations": [source], "estimate": {"parameters": unknowns}}


def joint(count: int) -> Callable[[], Any]:
    case = campaign(runs(count))
    return lambda: thermo_fd.estimate(case)


def separate(count: int) -> Callable[[], Any]:
    data = runs(count)
    cases = [campaign({name: column[data["run"] == k] for name, column in data.items()}) for k in range(count)]
    return lambda: list(map(thermo_fd.estimate, cases))


def scattered(count: int) -> Callable[[], Any]:
    rng, grid = np.random.default_rng(0), np.linspace(0, 10, 251)
    times, places = rng.uniform(0, 10, (2, count))
    fields = [solution.u[0] for solution in thermo_fd.Simulation(COLUMN).solve({"A1": 0.3}, time=grid)]
    c = [np.interp(x, np.linspace(0, 10, 61), fields[round(t * 25)]) for t, x in zip(times, places, strict=True)]
    source = OUTLET | {"data": {"t": times, "x": places, "c": c + rng.normal(0, 0.01, count)}, "at": ["x"]}
    return lambda: thermo_fd.estimate(
        COLUMN | {"observations": [source], "estimate": {"parameters": SHARED | {"A1": RATE}}}
    )


def feed_log(count: int) -> Callable[[], Any]:
    log = {"t": np.linspace(0, 10, count, endpoint=False), "c": np.random.default_rng(0).uniform(0.9, 1.1, count)}
    tables = {"curves": {"feed": {"data": log, "x": "t", "y": "c", "interpolation": "step"}}}
    tables["boundary"] = COLUMN["boundary"] | {"left": {"u": {"inflow": "feed(t) * pulse(t, 0, stop)"}}}
    more = {"sensitivity": {"parameters": ["stop"]}, "accuracy": {"check": False}}
    return lambda: thermo_fd.sensitivity(COLUMN | tables | more)


def drifting(count: int) -> Callable[[], Any]:
    """Twenty likelihoods with ar1."""
    data = {"t": np.linspace(0, 10, count), "c": np.random.default_rng(0).normal(0, 1, count)}
    case = thermo_fd.load_case(COLUMN | {"observations": [OUTLET | {"data": data, "noise": "ar1"}]})
    likelihood = Likelihood(read_experiments(case)[0][1], False)
    return lambda: [likelihood(np.full((1, count), k / 100)) for k in range(20)]


def tables_of_one_file(count: int) -> Callable[[], Any]:
    """`check` of a file of 24 runs with 500 rows each."""
    folder = tempfile.TemporaryDirectory()
    rows = [f"c{k},{t:.2f},0.5" for k in range(24) for t in np.linspace(0, 10, 500)]
    Path(folder.name, "runs.csv").write_text("\n".join(["run,t,c", *rows]))
    sources = [OUTLET | {"where": f'run == "c{k}"'} for k in range(count)]
    return lambda: thermo_fd.check(
        COLUMN | {"observations": [s | {"file": f"{folder.name}/runs.csv"} for s in sources]}
    )


# Each with the size of its warm-up.
JOBS = {joint: 1, separate: 1, scattered: 300, feed_log: 200, drifting: 100, tables_of_one_file: 1}


def here(name: str, count: int) -> tuple[float, float]:
    warnings.simplefilter("ignore", thermo_fd.ResultWarning)
    (job,) = (job for job in JOBS if job.__name__ == name)
    job(JOBS[job])()
    work, began = job(count), time.process_time()
    work()
    # A child's ru_maxrss starts at its parent's, so the peak is read from the kernel's own record.
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return time.process_time() - began, int(peak[0]) / 1024


def measured(job: Callable[[int], Any], count: int) -> list[float]:
    done = subprocess.run([sys.executable, __file__, job.__name__, str(count)], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def growth(what: str, job: Callable[[int], Any], few: int, many: int) -> float:
    (short, small), (long, large) = measured(job, few), measured(job, many)
    print(
        f"{what}, {few:,} and {many:,}: {short:.2f} s and {long:.2f} s ({long / short:.1f} times), "
        f"{small:.0f} MiB and {large:.0f} MiB",
        flush=True,
    )
    return short


def main() -> None:
    together, apart = growth("Experiments", joint, 12, 120), measured(separate, 12)[0]
    print(
        f"12 columns, 2 shared numbers and 2 each: {together:.1f} s joint, {apart:.1f} s apart ({together / apart:.2f})"
    )
    growth("Scattered rows of a fit", scattered, 1000, 10_000)
    growth("Steps of a feed log, with the gradient by a pulse's end", feed_log, 2000, 20_000)
    growth("Rows of 20 likelihoods with ar1", drifting, 10_000, 100_000)
    growth("Tables that read one file of 12,000 rows, in check", tables_of_one_file, 1, 24)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(here(sys.argv[1], int(sys.argv[2]))))
    else:
        main()
