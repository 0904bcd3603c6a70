"""The gauges of a run, gathered block by block."""

import numpy as np
from mpi4py import MPI

from thermo_fd.fem.parallel import total
from thermo_fd.model.checks.health import READ_BEFORE_THE_SOLVE, START_UP, Ailment, Breakdown, Health, Peaks, alarms
from thermo_fd.model.fields import FREE_SHARE
from thermo_fd.stepping.stepper import Block, Stepper

# Readings are judged in batches of about this many, as judging costs more than a block of compiled steps.
_BATCH = 50_000
# A factor in one step. Ahead of a front, values that are still negligible grow by more than any unstable mode does.
_FASTEST_MODE = 1e6
# The share by which the factor of one mode may change from step to step.
_STEADY = 0.05


@np.errstate(all="ignore")
def _oscillation(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    """Its size, from three reversals in a row. One alone is just a peak going by.

    Where they grow by a steady factor, as an unstable mode does, the field has already moved that much further.
    """
    least, growth = np.minimum.reduce([first, second, third]), third / second
    is_a_mode = (least > 0) & (growth > 1) & (np.abs(growth * first / second - 1) < _STEADY)
    return np.where(is_a_mode, third * np.minimum(growth, _FASTEST_MODE), least)


class Watch:
    def __init__(self, stepper: Stepper, peaks: Peaks | None = None) -> None:
        self._case, self._comm, self._times = stepper.case, stepper.scheme.space.comm, stepper.grid.times
        self._scheme, self._gauges, self._peaks = stepper.scheme, stepper.scheme.gauges, peaks
        self._swings = [k for k, gauge in enumerate(self._gauges) if gauge.kind == "zigzag"]
        self._of_coefficients = np.array([gauge.kind in READ_BEFORE_THE_SOLVE for gauge in self._gauges])
        self._last_swings = np.zeros((2, len(self._swings)))
        self._waiting: list[tuple[np.ndarray, np.ndarray]] = []

    @property
    def peaks(self) -> Peaks:
        """The same on every rank, and every rank must ask."""
        if self._waiting:
            (readings, times), self._waiting = map(np.concatenate, zip(*self._waiting, strict=True)), []
            readings = total(self._comm, np.where(np.isnan(readings), np.inf, readings), MPI.MAX)
            late = [gauge.kind == "late low" for gauge in self._gauges]
            readings[: times.searchsorted(START_UP * self._case.time.end), late] = -np.inf
            if self._swings:
                swings = np.concatenate([self._last_swings, readings[:, self._swings]])
                readings[:, self._swings] = _oscillation(swings[:-2], swings[1:-1], swings[2:])
                self._last_swings = swings[-2:]
            new = Peaks.of(readings, times, alarms(self._case, self._gauges))
            self._peaks = new if self._peaks is None else self._peaks.followed_by(new)
        assert self._peaks is not None
        return self._peaks

    def add_start(self, levels: list[np.ndarray]) -> None:
        found: dict[tuple[str, str], float] = {}
        for family, level in zip(self._case.families, levels, strict=False):
            for kind, extremes in (("high", level[0].max(axis=1)), ("low", -level[0].min(axis=1))):
                found |= {(kind, name): value for name, value in zip(family.fields, extremes, strict=True)}
        self._waiting.append((np.array([[found.get(gauge, -np.inf) for gauge in self._gauges]]), self._times[:1]))

    def add(self, block: Block) -> None:
        readings = block.extras[0][..., 0]
        if block.failure:
            readings[len(block.steps) :, ~self._of_coefficients] = -np.inf  # the fields of a failed step say nothing
        if len(readings):
            self._waiting.append((readings, self._times[block.first + 1 : block.first + 1 + len(readings)]))
        if len(self._waiting) * (readings.size + 100) > _BATCH:
            self._peaks = self.peaks

    @property
    def _health(self) -> Health:
        return Health(self._case, self._gauges, self.peaks)

    def ailments(self) -> list[Ailment]:
        return self._health.ailments()

    def _where_pores_close(self, block: Block) -> str:
        """The vertex that closed first, or else the one that was nearest to it."""
        if FREE_SHARE not in self._scheme.shapes:
            return ""
        levels = block.levels[list(self._scheme.shapes).index(FREE_SHARE)][:, 0]
        first = min([*np.flatnonzero(levels.min(axis=1) <= 0), len(levels) - 1])
        point = self._scheme.space.local.points[levels[first].argmin()]
        _, _, point = min(self._comm.allgather((first, levels[first].min(), point.tolist())))
        return f", near {', '.join(f'{axis} = {x:.4g}' for axis, x in zip('xyz', point, strict=False))}"

    def require_sound(self, block: Block) -> None:
        """Raise what stopped the block, with its likeliest cause."""
        is_fatal = self._of_coefficients.any() and self._health.fatal("")
        if is_fatal or block.failure:
            fatal = self._health.fatal(self._where_pores_close(block))[:1]
            stated = list(dict.fromkeys([*fatal, *(ailment for ailment in self.ailments() if ailment.unstable)]))
            message = " ".join(filter(None, [None if fatal else block.failure, *(a.message for a in stated[:2])]))
            raise Breakdown(message, stated)
