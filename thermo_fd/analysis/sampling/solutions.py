"""The draws that have been solved on each level, and the curves and fields that they give."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from thermo_fd.analysis.sampling.batches import Batch, batch_size, kept_counts, unpacked
from thermo_fd.analysis.sampling.correction import Correction, Solved, varies
from thermo_fd.analysis.sampling.draws import Draws
from thermo_fd.analysis.sampling.levels import Level
from thermo_fd.analysis.uncertainty.sampling import Sample, Sampler
from thermo_fd.analysis.uncertainty.statistics import LEVELS


class Profile(NamedTuple):
    """A quantity over time, or a field. `validation_error` is the RMS error of its mean, over its deviation.

    A field has `quantiles` only in a column.
    """

    mean: np.ndarray
    std: np.ndarray
    quantiles: np.ndarray
    validation_error: float


class Solutions:
    """Each level has the first draws, and those that failed on the level before it."""

    def __init__(self, sampler: Sampler, draws: Draws) -> None:
        self._sampler, self._draws = sampler, draws
        self._known: dict[Level, dict[int, Sample]] = defaultdict(dict)
        self.tried: dict[Level, dict[int, Sample]] = {}

    def _solve(self, wanted: Iterable[tuple[Level, int, int]]) -> None:
        """Each is a level, a first draw and a count."""
        batches = [Batch(level, first, self._draws.table(first + count)[first:]) for level, first, count in wanted]
        for batch, answer in zip(batches, self._sampler(batches), strict=True):
            self._known[batch.level] |= unpacked(answer)

    def _missing(self, level: Level, count: int) -> list[tuple[Level, int, int]]:
        size, known = batch_size(level), self._known[level]
        firsts = range(0, count, size)
        return [(level, first, size) for first in firsts if any(k not in known for k in range(first, first + size))]

    def first(self, level: Level, count: int) -> dict[int, Sample]:
        self._solve(self._missing(level, count))
        return {k: self._known[level][k] for k in range(count)}

    def extend(self, levels: Sequence[Level], counts: Sequence[int]) -> None:
        pairs = list(zip(levels, counts, strict=True))
        self._solve(batch for pair in pairs[::-1] for batch in self._missing(*pair))  # the dearest first
        self.tried, failed = {}, list[int]()
        for level, count in pairs:
            self._solve((level, k, 1) for k in failed if k not in self._known[level])
            tried = self.tried[level] = {k: self._known[level][k] for k in (*range(count), *failed)}
            failed = [k for k, sample in tried.items() if "failure" in sample]

    @property
    def count(self) -> int:
        return len(next(iter(self.tried.values())))

    def quantities(self) -> list[Solved]:
        width = len(self._sampler.case.quantities)
        return [stacked(tried, self.count, width, lambda s: s["quantities"]) for tried in self.tried.values()]

    def _profile(self, key: str, read: Callable[[Sample], np.ndarray], sizes: Sequence[int], moves: Any) -> Profile:
        """`sizes` has the columns on each level, and `moves` the matrices that take them to the next, if any."""
        count = min(self.count, kept_counts(self._sampler.case)[key])
        first, *rest = (stacked(own, count, size, read) for own, size in zip(self.tried.values(), sizes, strict=True))
        values, square = first.values, 1 / count
        for fine, move in zip(rest, moves, strict=True):
            coarse = values if move is None else (move @ values.T).T
            if not (variances := np.nanvar(fine.values, axis=0)).any() and not np.nanvar(coarse, axis=0).any():
                values = np.where(np.isnan(coarse), np.nan, np.nanmean(fine.values, axis=0))
                continue
            correction = Correction(coarse, fine)
            share = np.average(correction.unexplained, weights=variances + 1e-300)
            values, square = correction.values(), square + share / fine.tried.sum()
        values = values[~np.isnan(values[:, 0])]
        has_band = key == "series" or self._sampler.case.mesh.dimension == 1
        return Profile(
            mean=values.mean(axis=0),
            std=values.std(axis=0, ddof=1),
            quantiles=np.quantile(values, LEVELS, axis=0, method="median_unbiased") if has_band else np.empty(0),
            validation_error=float(np.sqrt(square) * varies(values).any()),
        )

    def curves(self) -> tuple[list[Profile], np.ndarray]:
        """One for each quantity, and where they are defined, over (time, quantity)."""
        series = [s["series"] for tried in self.tried.values() for s in tried.values() if "series" in s]
        defined, levels = np.asarray(np.isfinite(series).all(axis=0)), len(self.tried)

        def curve(k: int) -> Profile:
            sizes, moves = [len(defined)] * levels, [None] * (levels - 1)
            return self._profile("series", lambda s: np.where(defined[:, k], s["series"][:, k], 0), sizes, moves)

        return list(map(curve, range(defined.shape[1]))), defined

    def fields(self) -> list[Profile]:
        meshes = [self._sampler.twins.at(level.space, 0).case.mesh for level in self.tried]
        moves = [a.sampling(*a.locate(b.points)) for a, b in zip(meshes, meshes[1:], strict=False)]

        def field(row: int) -> Profile:
            return self._profile("state", lambda s: s["state"][row], [level.vertices for level in self.tried], moves)

        return list(map(field, range(len(self._sampler.case.profiles))))


def stacked(samples: dict[int, Sample], count: int, width: int, read: Callable[[Sample], Any]) -> Solved:
    """What is `read` from each of the first draws."""
    found = Solved(np.full((count, width), np.nan), np.zeros(count, dtype=bool))
    for draw, sample in samples.items():
        if draw < count:
            found.tried[draw], found.values[draw] = True, np.nan if "failure" in sample else read(sample)
    return found
