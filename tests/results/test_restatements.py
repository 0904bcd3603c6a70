"""A case that is stated in another way gives the same result, and never meets the stored work of another problem."""

import random

import numpy as np
import pytest
from support import box, changed

import thermo_fd
from thermo_fd.results.stores import FitMemory, RunKeeper, fingerprint

WALL = {"salt": "outflow", "dye": "outflow", "u": "outflow"}
# It has two or more of each kind of named table.
CASE = {
    "parameters": {"feed": 0.8, "warm": 0.3},
    "definitions": {"fluidity": "exp(warm * theta)", "sticking": "0.4 * fluidity"},
    "curves": {"logged": {"points": [[0, "feed"], [0.2, 0.3]]}, "brine": {"points": [[0, 1], [0.15, 2]]}},
    "mesh": box(10),
    "time": {"end": 0.3, "step": 0.05},
    "flow": {"conductivity": 0.7},
    "medium": {"porosity": 0.4},
    "model": {"species": 2, "D": 0.2, "A": "sticking", "B": 0.1},
    "aggregation": {"rate": 0.3},
    "sites": {"strained": {"A": 0.6}, "pore": {"A": 0.1, "initial": 0.2}},
    "solutes": {"salt": {"D": 0.2, "initial": 5.0}, "dye": {"D": 0.1, "initial": 0.1}},
    "initial": {"theta": "x"},
    "wells": {
        "MW-1": {"at": [0.3], "radius": 0.12, "rate": 0.2, "dye": "brine(t)"},
        "PW 2": {"at": [0.7], "radius": 0.12, "rate": -0.1},
    },
    "boundary": {
        "left": {"head": {"value": 0.5}, "u": {"inflow": "logged(t)"}},
        "right": {"head": {"value": 0}, **WALL},
    },
    "quantities": {
        "pumped": {"flux": "dye", "through": "PW 2", "cumulative": True},
        "passed": {"flux": "salt", "through": "right", "cumulative": True},
        "held": {"integral": "strained1 + 2 * pore2"},
    },
    "observations": [
        {"data": {"t": [0.1, 0.2, 0.3], "c": c}, "time": "t", "measured": "c", "value": value, "at": [0.2], "std": 0.1}
        for value, c in (("u1", [0.2, 0.3, 0.2]), ("salt", [4, 3, 2.5]))
    ],
    "estimate": {"parameters": {"feed": {"min": 0.1, "max": 2}, "salt_D": {"min": 0.05, "max": 1}}, "refine": False},
    "uncertain": {"feed": {"distribution": "uniform", "min": 0.7, "max": 0.9}},
    "uq": {"samples": 6, "error_bound": False},
    "accuracy": {"check": False},
    "output": {"checkpoint_seconds": 1e-9},
}
# The defaults in the manual that a case does not record.
UNRECORDED = {
    **{"format": 1, "mesh.origin": [0], "mesh.stretch": [1], "mesh.axisymmetric": False, "mesh.jumps": "sampled"},
    **{"time.grading": 0, "time.blocking": "explicit", "model.decay": 0, "model.deposit_decay": 0},
    **{"model.coupling": "printed", "model.stabilisation": "none", "medium.retardation": 1, "flow.source": 0},
    **{"sites.pore.decay": 0, "solutes.dye.retardation": 1, "source": {"theta": 0, "u": 0, "v": 0}},
    **{"quantities.held.cumulative": False, "quantities.held.time": 0.3, "observations.0.residual": "linear"},
    **{"observations.1.noise": "independent", "observations.0.comments": True, "estimate.parameters.feed.each": False},
}


@pytest.fixture(autouse=True)
def keeping_all_work(monkeypatch):
    monkeypatch.setattr("thermo_fd.report.page.write_report", lambda *_: [])
    for keeper in (RunKeeper, FitMemory):
        monkeypatch.setattr(keeper, "discard", lambda _: None)


def shuffled(value, rng):
    if isinstance(value, dict):
        return {key: shuffled(value[key], rng) for key in rng.sample(list(value), len(value))}
    if isinstance(value, list) and all(isinstance(item, dict) for item in value):
        return [shuffled(item, rng) for item in rng.sample(value, len(value))]
    return value


def numbers(command, case, folder=None):
    """A command's answers, each by its name."""
    result = getattr(thermo_fd, command)(case, folder, overwrite=True)
    if command == "estimate":
        return {name: [entry["value"], entry["std"]] for name, entry in result["estimates"].items()}
    columns = dict(result.tables()["profiles"].items())
    if command == "run":
        return columns | result["quantities"] | {n: b["out"] for n, b in result["solute_balances"].items()}
    return columns | {name: [entry["mean"], entry["std"]] for name, entry in result["statistics"].items()}


@pytest.mark.parametrize("command", ["run", "uq", "estimate"])
def test_no_order_of_the_tables_and_no_written_default_changes_a_result(command, tmp_path):
    expected, rng = numbers(command, CASE, tmp_path), random.Random(0)
    written_out = thermo_fd.load_case(thermo_fd.load_case(CASE).resolved, UNRECORDED).written
    for tables in (written_out, shuffled(written_out, rng), *(shuffled(CASE, rng) for _ in range(4))):
        again = numbers(command, tables, tmp_path)
        assert again.keys() == expected.keys()
        for name, values in expected.items():
            assert np.allclose(again[name], values, rtol=1e-7, atol=1e-11), name


def leaves(value, path=()):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(item, (*path, key))
    else:
        yield ".".join(f'"{key}"' for key in path), value


def test_every_number_and_formula_of_the_problem_is_in_the_fingerprint():
    settings = ("observations", "estimate", "uncertain", "uq", "accuracy", "output")
    problem, prints = {name: table for name, table in CASE.items() if name not in settings}, []
    for key, value in leaves(problem):
        if isinstance(value, float) or (isinstance(value, str) and ("(" in value or "*" in value)):
            prints.append(
                fingerprint(changed(CASE, **{key: 0.99 * value if isinstance(value, float) else f"2*{value}"}))
            )
    assert len({*prints, fingerprint(changed(CASE))}) == len(prints) + 1 > 25


def test_the_default_tolerance_takes_as_many_draws_when_it_is_written_out():
    tables = {"mesh": {"shape": "vessel"}, "time": {"end": 1, "step": 0.5}, "model": {"species": 1, "A": 0.5}}
    case = changed(
        tables, initial__u=1, uncertain__A1=CASE["uncertain"]["feed"], uq={"method": "sampling", "error_bound": False}
    )
    assert thermo_fd.uq(changed(case, uq__tolerance=0.01))["statistics"] == thermo_fd.uq(case)["statistics"]
