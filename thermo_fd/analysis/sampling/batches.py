"""Solving draws on a level, a batch at a time. A batch is what is stored, and what a process or a rank is handed."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from thermo_fd.analysis.sampling.draws import Draws
from thermo_fd.analysis.sampling.levels import SECOND, Level
from thermo_fd.analysis.uncertainty.sampling import Bound, Evaluator, Sample, as_arrays
from thermo_fd.doubts import Doubt, Kind
from thermo_fd.errors import InputError
from thermo_fd.model.case import Case
from thermo_fd.workbench import Values, Workbench

# Draws beyond these first ones keep their quantities alone: the bands and the fields need no more.
_MOST_KEPT = 4096
_LEAST_KEPT = 32
_MOST_VALUES_KEPT = 2**23
# So many of the first draws are checked for what casts doubt on them.
CHECKED = 256
# A kill loses at most a batch for each process.
_BATCH_COST = 0.2 * SECOND
_LARGEST_BATCH = 16


def kept_counts(case: Case) -> dict[str, int]:
    """How many of the first draws keep each of their larger arrays."""
    size = len(case.mesh.points) * len(case.families.fields)
    return {"series": _MOST_KEPT, "state": int(np.clip(_MOST_VALUES_KEPT // size, _LEAST_KEPT, _MOST_KEPT))}


def batch_size(level: Level) -> int:
    return int(2 ** np.floor(np.log2(np.clip(_BATCH_COST / level.cost, 1, _LARGEST_BATCH))))


@dataclass(frozen=True, eq=False)
class Batch:
    """The draws from `first` on, with a row of `numbers` for each.

    With a `bound`, they are solved for that alone. With `orders`, for the refinement study that calibrates it.
    """

    level: Level
    first: int
    numbers: np.ndarray
    bound: Bound = Bound.NONE
    orders: bool = False

    def __repr__(self) -> str:
        return f"draws {self.first} to {self.first + len(self.numbers) - 1}"

    @property
    def size(self) -> int:
        return 0 if self.bound or self.orders else len(self.numbers)


def packed(samples: Mapping[int, Sample]) -> Sample:
    """For each key, the arrays of the draws that have it, and the numbers of those draws."""
    found: Sample = {}
    for key in {key for sample in samples.values() for key in sample}:
        draws = [draw for draw, sample in samples.items() if key in sample]
        found |= {key: np.array([samples[draw][key] for draw in draws]), f"draws_with_{key}": np.array(draws)}
    return found


def unpacked(batch: Sample) -> dict[int, Sample]:
    found: dict[int, Sample] = {}
    for key in (key for key in batch if f"draws_with_{key}" in batch):
        for draw, array in zip(batch[f"draws_with_{key}"].tolist(), batch[key], strict=True):
            found.setdefault(draw, {})[key] = array
    for sample in (sample for sample in found.values() if "doubts" in sample):
        sample |= as_arrays([Doubt(Kind(kind), *rest) for kind, *rest in json.loads(str(sample.pop("doubts")))])
    return found


class BatchEvaluator(Evaluator):
    @cached_property
    def _draws(self) -> Draws:
        return Draws(self._case)

    def _solved(self, bench: Workbench, draw: int, values: Values) -> Sample:
        keys = [key for key, count in kept_counts(self._case).items() if draw < count]
        sample, doubts = self._observed(bench, values, keys)
        if bench is self.refinements.base and draw < CHECKED:
            sample["doubts"] = np.array(json.dumps([*doubts, *self._doubts(values)]))
        return sample

    def _for_the_bound(self, bound: Bound, values: Values) -> Sample:
        return self._bound(values, self.refinements.base.states(values, self._case.time.end)[0], bound)

    def _one(self, batch: Batch, draw: int, row: np.ndarray) -> Sample:
        if batch.orders or batch.bound:
            work = self._orders if batch.orders else partial(self._for_the_bound, batch.bound)
            return self._attempt(self._case, self._draws.values(draw, row), work)
        try:
            bench = self.refinements.at(batch.level.space, batch.level.time)
            values = self._draws.values(draw, row, bench.case.mesh if batch.level.space else None)
            return self._attempt(bench.case, bench.whole(values), partial(self._solved, bench, draw))
        except InputError as error:  # a twin may be too coarse to hold a well or a point
            if batch.level.is_the_case:
                raise
            return {"failure": np.array(str(error))}

    def _answer(self, task: Any) -> Sample:
        return packed({draw: self._one(task, draw, row) for draw, row in enumerate(task.numbers, task.first)})
