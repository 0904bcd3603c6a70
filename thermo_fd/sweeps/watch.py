"""The gauges of a run, gathered block by block."""

import numpy as np
from mpi4py import MPI

from thermo_fd.errors import ComputationError
from thermo_fd.fem.parallel import total
from thermo_fd.model.checks.health import Ailment, Health, Peaks, alarms
from thermo_fd.sweeps.stepper import Block, Stepper


class Watch:
    """`peaks` is the same on every rank."""

    def __init__(self, stepper: Stepper, peaks: Peaks | None = None) -> None:
        self._case, self._comm, self._times = stepper.case, stepper.scheme.space.comm, stepper.grid.times
        self._gauges, self.peaks = stepper.scheme.gauges, peaks or Peaks.empty(len(stepper.scheme.gauges))
        self._alarms = alarms(self._case, self._gauges)
        self._swings = [k for k, gauge in enumerate(self._gauges) if gauge.kind == "zigzag"]
        self._of_coefficients = np.array([gauge.kind in ("least", "most") for gauge in self._gauges])
        self._last_swings = np.zeros((2, len(self._swings)))

    def _add(self, readings: np.ndarray, times: np.ndarray) -> None:
        readings = total(self._comm, np.where(np.isnan(readings), np.inf, readings), MPI.MAX)
        if self._swings:
            # One reversal is just a peak going by. Three in a row are an oscillation.
            swings = np.concatenate([self._last_swings, readings[:, self._swings]])
            readings[:, self._swings] = np.minimum.reduce([swings[:-2], swings[1:-1], swings[2:]])
            self._last_swings = swings[-2:]
        self.peaks.add(readings, times, self._alarms)

    def add_start(self, levels: list[np.ndarray]) -> None:
        case, found = self._case, {}
        for family, level in zip(case.families, levels, strict=False):
            for kind, sign in (("high", 1), ("low", -1)):
                found |= {
                    (kind, f): value for f, value in zip(family.fields, (sign * level[0]).max(axis=1), strict=True)
                }
        self._add(np.array([[found.get(gauge, -np.inf) for gauge in self._gauges]]), self._times[:1])

    def add(self, block: Block) -> None:
        readings = block.extras[0][..., 0]
        readings[
            len(block.levels[0]) - 2 :, ~self._of_coefficients
        ] = -np.inf  # the fields of a failed step say nothing
        if len(readings):
            self._add(readings, self._times[block.first + 1 : block.first + 1 + len(readings)])

    @property
    def _health(self) -> Health:
        return Health(self._case, self._gauges, self.peaks)

    def ailments(self) -> list[Ailment]:
        return self._health.ailments()

    def require_sound(self, block: Block) -> None:
        """Raise what stopped the block, with its likeliest cause."""
        cause = self._health.fatal_coefficient() if self._of_coefficients.any() else None
        if cause or block.failure:
            stated = [ailment.message for ailment in self.ailments() if ailment.unstable]
            raise ComputationError(" ".join(filter(None, [None if cause else block.failure, *stated[:2]])))
