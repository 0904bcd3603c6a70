"""Runs a scheme's programs on one time grid, at one set of parameter values."""

import math
from collections import ChainMap
from collections.abc import Sequence

import numpy as np

from thermo_fd.arrays.graph import Symbol
from thermo_fd.arrays.program import Program, Runner
from thermo_fd.errors import ComputationError
from thermo_fd.fem.parallel import total
from thermo_fd.model.case import field_names
from thermo_fd.model.timegrid import TimeGrid
from thermo_fd.physics.scheme import Scheme

Arrays = list[np.ndarray]


class Stepper:
    def __init__(self, scheme: Scheme, grid: TimeGrid, settings: dict[Symbol, np.ndarray]) -> None:
        self.scheme, self.grid, self.settings = scheme, grid, settings
        self._bound: dict[Program, tuple[tuple[int, bool, float], Runner]] = {}

    def call(self, program: Program, step: int, arguments: Sequence[np.ndarray], instant: float = 0.0) -> Arrays:
        clock = self.scheme.clock
        interval, tick = self.grid.position(step)
        phase = interval, clock.two_step and tick == 0, instant
        try:
            with np.errstate(all="ignore"):
                if program not in self._bound or self._bound[program][0] != phase:
                    timing = clock.settings(self.grid.intervals[interval], first=tick == 0)
                    timing[clock.instant] = np.array([[instant]])
                    self._bound[program] = phase, program.bind(ChainMap(timing, self.settings))
                return self._bound[program][1](np.array([[float(tick)]]), *arguments)
        except ComputationError as error:
            raise ComputationError(f"At t = {self.grid.times[step + 1]:.6g}: {error}") from None

    def advance(self, program: Program, step: int, carry: Arrays) -> Arrays:
        results = self.call(program, step, carry)
        self.require_finite(results, step + 1)
        return results

    def require_finite(self, carry: Arrays, level: int) -> None:
        comm = self.scheme.space.comm
        with np.errstate(all="ignore"):
            everything = sum(np.add.reduce(family, None) for family in carry[:3])
            if math.isfinite(total(comm, everything)):
                return
            sums = total(comm, np.concatenate([family.sum(axis=1) for family in carry[:3]]))
        name = field_names(self.scheme.case.species)[int(np.argmax(np.nan_to_num(np.abs(sums), nan=np.inf)))]
        raise ComputationError(
            f"{name} is not finite at t = {self.grid.times[level]:.6g}. "
            "Try a smaller time.step, and check that every expression is defined at that time."
        )
