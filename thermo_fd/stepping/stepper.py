"""Runs a scheme's programs on one time grid, at one set of parameter values, a block of steps at a time."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from thermo_fd.arrays.graph import UNIFORM, Shape, Symbol
from thermo_fd.arrays.program import Program
from thermo_fd.arrays.runner import Arrays
from thermo_fd.arrays.stage import Stage
from thermo_fd.errors import ComputationError
from thermo_fd.fem.parallel import total
from thermo_fd.model.case import Case
from thermo_fd.model.timing.timegrid import TimeGrid
from thermo_fd.physics.scheme import Scheme
from thermo_fd.stepping.runners import Runners

# A block is short enough to stay in the processor's cache, and for Ctrl-C to be answered at once.
_NUMBERS_PER_BLOCK = 130_000
_MOST_STEPS_PER_BLOCK = 500
# Each block copies two levels. So on a large mesh it still has a few steps, unless they take more numbers than this.
_LEAST_STEPS_PER_BLOCK = 8
_MOST_NUMBERS_PER_BLOCK = 4_000_000


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive steps, from `first`. Every array has time as its first axis.

    Each of `levels` has the two time levels that the block starts from, and then one for each step.
    `kept` and `extras` have one entry for each step. If a `failure` cut the block short, `extras` include that step.
    """

    first: int
    levels: Arrays
    kept: Arrays
    extras: Arrays
    failure: str | None = None

    @property
    def steps(self) -> np.ndarray:
        return np.arange(self.first, self.first + len(self.levels[0]) - 2)

    @property
    def last_levels(self) -> Arrays:
        return [array[-2:].copy() for array in self.levels]


def before_each_step(levels: Arrays) -> Arrays:
    """The arguments `now` and `before` of a block's steps, as views."""
    return [*(array[1:-1] for array in levels), *(array[:-2] for array in levels)]


def after_each_step(levels: Arrays) -> Arrays:
    return [array[2:] for array in levels]


def new_arrays(count: int, shapes: Sequence[Shape], make: Callable[..., np.ndarray] = np.empty) -> Arrays:
    return [make((count, *shape.extent)) for shape in shapes]


def continued(last_levels: Arrays, steps: int) -> Arrays:
    """Room for the levels of a block that goes on from these two."""
    levels = [np.empty((steps + 2, *pair.shape[1:])) for pair in last_levels]
    for array, pair in zip(levels, last_levels, strict=True):
        array[:2] = pair
    return levels


class Stepper:
    """`case` may differ from the scheme's own in its time steps."""

    def __init__(
        self, case: Case, scheme: Scheme, runners: Runners, grid: TimeGrid, settings: dict[Symbol, np.ndarray]
    ) -> None:
        self.case = case
        self.scheme, self.grid, self._runners, self._settings = scheme, grid, runners, settings
        self._identity, self._failed_step = object(), 0

    def with_settings(self, more: dict[Symbol, np.ndarray]) -> Stepper:
        return Stepper(self.case, self.scheme, self._runners, self.grid, self._settings | more)

    def numbers_per_step(self, stage: Stage) -> int:
        """How many a block holds for each step, on the rank with the most."""
        shapes, vertices = (*stage.shapes, *(kept.layout for kept in stage.kept)), self.scheme.space.most_vertices
        return sum(shape.rows * (1 if shape.columns is UNIFORM else vertices) for shape in shapes)

    def block_length(self, stage: Stage) -> int:
        numbers = self.numbers_per_step(stage)
        least = min(_LEAST_STEPS_PER_BLOCK, max(1, _MOST_NUMBERS_PER_BLOCK // numbers))
        return max(least, min(_MOST_STEPS_PER_BLOCK, _NUMBERS_PER_BLOCK // numbers))

    def sweep(
        self,
        program: Program,
        steps: np.ndarray,
        arguments: Arrays,
        outputs: Arrays,
        backwards: bool = False,
        calls: int | None = None,
    ) -> None:
        """Call the program in each of the `steps`, which are in order. The clock's count is put before the arguments.

        `calls` is how often the whole run calls it, by default once per step.
        """
        runner = self._runners.of(program, self.grid.steps / min(1, self.case.time.subdivisions), calls)
        firsts = self.grid.firsts
        phases = range(bisect.bisect_right(firsts, steps[0]) - 1, bisect.bisect_right(firsts, steps[-1]))
        for phase in reversed(phases) if backwards else phases:
            first, last = steps.searchsorted(firsts[phase : phase + 2]).tolist()
            if first == last:
                continue
            part = slice(last - 1, first - 1 if first else None, -1) if backwards else slice(first, last)
            counts = (steps[part] - float(firsts[phase])).reshape(-1, 1, 1)
            try:
                runner.done = 0
                if self._runners.bindings.get(runner) != (binding := (self._identity, phase)):
                    self._runners.bindings.pop(runner, None)
                    runner.bind(self._settings | self.scheme.clock.settings(self.grid.phases[phase]))
                    self._runners.bindings[runner] = binding
                runner.sweep([counts, *(array[part] for array in arguments)], [array[part] for array in outputs])
            except ComputationError as error:
                self._failed_step = int(steps[part][runner.done])
                raise ComputationError(f"At t = {self.grid.times[self._failed_step + 1]:.6g}: {error}") from None

    def once(self, program: Program, arguments: Arrays, outputs: Arrays) -> Arrays:
        """Call a program of the start. Its arrays have a time axis of length one."""
        self.sweep(program, np.zeros(1, dtype=int), arguments, outputs, calls=0)
        self._runners.release(program)
        return outputs

    def started(self, start: Stage) -> Arrays:
        """The initial state, as both time levels."""
        start_level = self.once(start.forward, [], new_arrays(1, start.shapes))
        levels = [np.broadcast_to(array, (2, *array.shape[1:])) for array in start_level]
        if (found := self._first_not_finite(levels, -1)) is not None:
            raise ComputationError(found[1])
        return levels

    def advance(self, stage: Stage, first: int, count: int, last_levels: Arrays) -> Block:
        """Take `count` steps. A failure is returned with the steps before it, so that they are not lost."""
        levels, failure, good = continued(last_levels, count), None, count
        kept, extras = (new_arrays(count, [s.layout for s in symbols]) for symbols in (stage.kept, stage.extras))
        try:
            outputs = [*after_each_step(levels), *kept, *extras]
            self.sweep(stage.forward, np.arange(first, first + count), before_each_step(levels), outputs)
        except ComputationError as error:
            failure, good = str(error), self._failed_step - first
        computed = good
        if (found := self._first_not_finite([array[: good + 2] for array in levels], first - 1)) is not None:
            good, failure, computed = found[0] - 2, found[1], found[0] - 1
        return Block(
            first, [a[: good + 2] for a in levels], [a[:good] for a in kept], [a[:computed] for a in extras], failure
        )

    def _first_not_finite(self, levels: Arrays, first_level: int) -> tuple[int, str] | None:
        """Its position, and what to say. Such a value never goes away, so the last level shows whether there is one."""
        comm, families = self.scheme.space.comm, self.scheme.case.families
        fields = levels[: len(families.members)]
        with np.errstate(all="ignore"):
            if np.isfinite(total(comm, np.array([sum(np.add.reduce(array[-1], None) for array in fields)]))[0]):
                return None
            sums = total(comm, np.concatenate([array.sum(axis=2) for array in fields], axis=1))
            position = max(1, int(np.argmin(np.isfinite(sums.sum(axis=1)))))
        name = families.fields[int(np.argmax(np.nan_to_num(np.abs(sums[position]), nan=np.inf)))]
        sorbing = "sorbed" in families.owners[name][0].coefficients
        return position, (
            f"{name} is not finite at t = {self.grid.times[first_level + position]:.6g}. "
            "Try a smaller time.step, and check that every expression is defined at that time."
            + " What is sorbed must rise with the concentration, and have no jump."
            * sorbing
        )
