"""One solve, watched at every step."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from thermo_fd.model.case import BALANCE, field_names
from thermo_fd.model.result import Result
from thermo_fd.progress import track
from thermo_fd.simulation import Level, Simulation

# As a share of the largest concentration. P1 elements undershoot a little at any sharp front.
_CLEARLY_NEGATIVE = 2e-3


def _combined(extremes: list[np.ndarray]) -> np.ndarray:
    return np.array([*min(extremes, key=lambda found: found[0])[:3], max(found[3] for found in extremes)])


@dataclass
class History:
    """The run so far. `extremes` has the least concentration with its row and step, and the greatest."""

    level: Level | None = None
    rows: list[np.ndarray] = field(default_factory=list)
    extremes: np.ndarray | None = None

    @classmethod
    def resumed(cls, level: Level, rows: list[np.ndarray], extremes: list[np.ndarray]) -> "History":
        return cls(level, rows, _combined(extremes))

    def add(self, level: Level) -> None:
        concentrations = np.concatenate(level.carry[1:3])
        row, vertex = divmod(int(concentrations.argmin()), concentrations.shape[1])
        found = np.array([concentrations[row, vertex], row, level.step, concentrations.max()])
        self.extremes = found if self.extremes is None else _combined([self.extremes, found])
        self.rows[level.step :] = [level.row]
        self.level = level


class Keeper(Protocol):
    """Stores a run as it goes."""

    def resume(self) -> History: ...

    def after_step(self, history: History) -> None: ...

    def checkpoint(self, history: History) -> None: ...


def run(simulation: Simulation, result: Result, keeper: Keeper | None) -> None:
    history, times = keeper.resume() if keeper else History(), simulation.time_grid().times
    if history.level is not None:
        result.summary["resumed_from"] = float(times[history.level.step])
    try:
        for level in track(simulation.march(resume=history.level), "Solving", len(times), len(history.rows)):
            history.add(level)
            if keeper:
                keeper.after_step(history)
    except KeyboardInterrupt:
        if simulation.comm.size > 1:
            history.level = None  # the ranks may have stopped at different steps, so none may wait for another
        elif keeper and history.level:
            keeper.checkpoint(history)
        raise
    finally:
        if history.level is not None:
            _report(simulation, result, history, history.level, times)


def _report(simulation: Simulation, result: Result, history: History, level: Level, times: np.ndarray) -> None:
    case, state = simulation.case, simulation.whole_state(level)
    series, balance = np.split(np.array(history.rows[: level.step + 1]), [len(case.quantities)], axis=1)
    final = dict(zip(BALANCE, balance[-1].tolist(), strict=True))
    start = float(balance[0, :2].sum())
    gained = final["in"] - final["out"] - final["decayed"] - final["lost_past_n"] + final["coupling"] + final["source"]
    imbalance = final["mobile"] + final["deposited"] - start - gained
    scale = float(np.abs(balance).max())
    result.summary |= {
        "time": float(times[level.step]),
        "steps": level.step,
        "quantities": dict(zip(case.quantities, series[-1].tolist(), strict=True)),
        "mass_balance": {"initial": start, **final, "closure": abs(imbalance) / scale if scale else 0.0},
    }
    result.arrays |= {
        "times": times[: level.step + 1],
        "series": series,
        "balance": balance,
        "points": case.mesh.points,
        "cells": case.mesh.cells_anticlockwise,
        "theta": state[0],
        "u": state[1 : 1 + case.species],
        "v": state[1 + case.species :],
        "sizes": (simulation.mass_matrix.sum(axis=0) @ state[1:].T).reshape(2, -1),
    }
    for name, values in zip(case.quantities, series.T, strict=True):
        if not (finite := np.isfinite(values)).all():
            result.warnings.append(
                f"quantities.{name} is undefined at {(~finite).sum()} of {len(finite)} times, "
                f"the last at t = {times[np.flatnonzero(~finite)[-1]]:.6g}."
            )
    least, row, step, greatest = _combined(simulation.comm.allgather(history.extremes))
    if least < -_CLEARLY_NEGATIVE * greatest:
        remedy = (
            "Check [initial]."
            if step == 0
            else (
                "Reduce time.step if aggregation or blocking is fast. If a front is sharp, or the initial data "
                "do not fit the boundary values, refine the mesh."
            )
        )
        name = field_names(case.species)[1 + int(row)]
        result.warnings.append(f"{name} goes clearly negative: {least:.3g} at t = {times[int(step)]:.6g}. {remedy}")
