"""The CPU time of a column with aggregation, breakup and deposition, as the number of size classes grows."""

import time

import thermo_fd

COLUMN = {
    "parameters": {"df": 1.8},
    "mesh": {"shape": "interval", "size": [1], "cells": [100]},
    "time": {"end": 2, "step": 0.004, "scheme": "bdf2"},
    "sizes": {"largest": 2e6},
    "model": {"D": "0.006 + 0.02 * i^(-1 / df)", "velocity": 1, "A": "0.3 * i^0.3", "B": 0.1},
    "aggregation": {
        "kernel": "(i^(1/df) + j^(1/df)) * (i^(-1/df) + j^(-1/df))",
        "rate": 2,
        "breakup": "0.1 * i^0.3",
    },
    "boundary": {"left": {"u": {"inflow": "step(1.5 - i) * pulse(t, 0, 1)"}}, "right": {"u": "outflow"}},
}


def seconds(per_doubling):
    """The number of classes, and the least time of three solves after the first."""
    simulation = thermo_fd.Simulation(thermo_fd.load_case(COLUMN, {"sizes.per_doubling": per_doubling}))
    times = []
    for _ in range(4):
        start = time.process_time()
        simulation.solve()
        times.append(time.process_time() - start)
    return simulation.case.species, min(times[1:])


if __name__ == "__main__":
    for count in (2, 4, 8, 16):
        print("{} classes, 100 cells, 500 steps: {:.2f} s".format(*seconds(count)))
