"""A run's blocks forwards and then backwards, within a memory budget."""

import math
from collections.abc import Iterator

import checkpoint_schedules as schedules

from thermo_fd.arrays.runner import Arrays
from thermo_fd.arrays.stage import Stage
from thermo_fd.stepping.stepper import Block, Stepper

_DEFAULT_BUDGET = 400 * 2**20
_LEAST_STEPS_IN_DEFAULT_BUDGET = 24


class Replay:
    """If the blocks do not all fit, they are computed again from snapshots, by a binomial schedule.

    The schedule's unit is a chunk of blocks that fills half of the budget. Snapshots get the other half.
    """

    def __init__(self, stepper: Stepper, stage: Stage, start: Arrays, steps: int) -> None:
        self._stepper, self._stage, self._start, self._steps = stepper, stage, start, steps
        megabytes, step = stepper.scheme.case.settings.solver.memory_mib, 8 * stepper.numbers_per_step(stage)
        budget = megabytes * 2**20 if megabytes else max(_DEFAULT_BUDGET, 3 * _LEAST_STEPS_IN_DEFAULT_BUDGET * step)
        self._length = max(1, min(stepper.block_length(stage), int(budget / 4 / step)))
        self.count, block = math.ceil(steps / self._length), (self._length + 2) * step
        self.fits = self.count * block <= budget
        self._chunk = self._length * max(1, int(budget / 2 / block))
        self._snapshots = max(1, int(budget / 2 / (2 * step)))

    def blocks(self, first: int = 0, last: int | None = None, levels: Arrays | None = None) -> Iterator[Block]:
        last, levels = self._steps if last is None else min(last, self._steps), levels or self._start
        for step in range(first, last, self._length):
            block = self._stepper.advance(self._stage, step, min(self._length, last - step), levels)
            yield block
            levels = [array[-2:] for array in block.levels]

    def there_and_back(self) -> Iterator[Block]:
        """Every block in order, then every block in reverse."""
        chunks = math.ceil(self._steps / self._chunk)
        schedule = schedules.MultistageCheckpointSchedule(chunks, min(self._snapshots, chunks), 0)
        levels, outward = self._start, True
        snapshots: dict[int, Arrays] = {}
        stored: list[Block] = []
        for action in schedule:
            if isinstance(action, schedules.Forward):
                if action.write_ics:
                    snapshots[action.n0] = levels
                for block in self.blocks(action.n0 * self._chunk, action.n1 * self._chunk, levels):
                    levels = block.last_levels
                    if action.write_adj_deps:
                        stored.append(block)
                    if outward:
                        yield block
            elif isinstance(action, schedules.Reverse):
                outward = False
                while stored:
                    yield stored.pop()
            elif isinstance(action, schedules.Copy | schedules.Move):
                levels = snapshots.pop(action.n) if isinstance(action, schedules.Move) else snapshots[action.n]
            elif isinstance(action, schedules.EndReverse):
                return
