"""Statistics of sampled outputs, each with its standard error."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from thermo_fd.analysis.sampling.correction import Solved, completed, varies
from thermo_fd.analysis.sampling.draws import GROUPS
from thermo_fd.analysis.uncertainty.statistics import LEVELS

_RESAMPLES = 200
# The deviation's standard error may be this many times uq.tolerance, as a share of the deviation.
_LOOSER_DEVIATION = 5
# A probability's may be this many times uq.tolerance, as a share of it or of its complement.
_LOOSER_PROBABILITY = 10
# A threshold that no draw passes is looked for in so many, which seldom miss a probability of 0.003.
_DRAWS_TO_RULE_OUT = 1024
# A tail is heavy if under this share of the draws carry the variance: half as many as for a normal output.
_HEAVY_SHARE = 1 / 6
# If fewer draws than this carry the variance, the tail is too heavy for the scatter to show the errors.
_LEAST_CARRYING = 12
# A tail whose Pareto shape is over this may hide more than it shows, so it needs this many.
_WILD_SHAPE = 0.5
_LEAST_CARRYING_IF_WILD = 100
# A quantity counts as having both signs if this share of the draws has the rarer one.
_BOTH_SIGNS = 0.02
# An output that varies by less than this share of its size is constant.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """One output. `draws` has its value for each of the draws that are `numbered`, and those are equally likely.

    `values` and `errors` list the mean, the deviation, the quantiles, and the probability of exceeding `threshold`.
    """

    draws: np.ndarray
    numbered: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    threshold: float | None

    @property
    def samples(self) -> np.ndarray:
        return self.draws

    @property
    def mean(self) -> float:
        return float(self.values[0])

    @property
    def std(self) -> float:
        return float(self.values[1])

    @property
    def probability(self) -> float:
        return float(self.values[-1])

    @property
    def carrying(self) -> float:
        """The effective number of draws in the variance. It is a third of all for a normal output."""
        return (
            1 / float(np.sum(stats.zscore(self.draws) ** 4)) * len(self.draws) ** 2 if varies(self.draws) else math.inf
        )

    @property
    def size(self) -> float:
        """What the mean's error is a share of. An output with both signs may have a mean near zero."""
        rarer = min(np.mean(self.draws > 0), np.mean(self.draws < 0))
        return max(abs(self.mean), self.std if rarer >= _BOTH_SIGNS else 0)

    def shortfalls(self, tolerance: float) -> dict[str, float]:
        """For each aim, how many times the draws it needs. One or less is met."""
        found = {}
        if varies(self.draws):
            found["mean"] = (self.errors[0] / (tolerance * self.size)) ** 2
            found["deviation"] = (self.errors[1] / (_LOOSER_DEVIATION * tolerance * self.std)) ** 2
        if self.carrying < _HEAVY_SHARE * len(self.draws):
            wild = _tail_shape(self.draws) > _WILD_SHAPE
            found["tail"] = (_LEAST_CARRYING_IF_WILD if wild else _LEAST_CARRYING) / self.carrying
        if self.threshold is not None:
            rarer = min(self.probability, 1 - self.probability)
            found["probability"] = (
                (self.errors[-1] / (_LOOSER_PROBABILITY * tolerance * rarer)) ** 2
                if rarer
                else _DRAWS_TO_RULE_OUT / len(self.draws)
            )
        return found

    def errors_of_a_sample(self, count: float) -> np.ndarray:
        """The standard errors that so many independent draws would leave."""
        levels = np.array(LEVELS)
        sway = np.sqrt(levels * (1 - levels) / count)
        low, high = np.quantile(self.draws, np.clip([levels - sway, levels + sway], 0, 1))
        of_std = self.std * math.sqrt(max(len(self.draws) / self.carrying - 1, 0) / 4)
        of_one_draw = np.array([self.std, of_std, math.sqrt(self.probability * (1 - self.probability))])
        return np.insert(of_one_draw / math.sqrt(count), 2, (high - low) / 2)


def _tail_shape(draws: np.ndarray) -> float:
    """That of a Pareto law for the farthest draws, by L-moments. It is zero for a tail that is exponential or less."""
    distances = np.sort(np.abs(draws - np.median(draws)))[-min(len(draws) // 5, 3 * math.isqrt(len(draws))) - 1 :]
    excess = (distances - distances[0])[distances > distances[0]]
    if len(excess) < _LEAST_CARRYING or not varies(excess):
        return 0.0
    mean, scale = stats.lmoment(excess, order=[1, 2])
    return max(2 - float(mean / scale), 0.0)


def _statistics(values: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Over (statistic, output)."""
    values = values[~np.isnan(values[:, 0])]
    if len(values) < 2:
        return np.full((3 + len(LEVELS), len(thresholds)), np.nan)
    quantiles = np.quantile(values, LEVELS, axis=0, method="median_unbiased")
    return np.vstack([values.mean(axis=0), values.std(axis=0, ddof=1), quantiles, (values > thresholds).mean(axis=0)])


def _scatter(levels: Sequence[Solved], thresholds: np.ndarray) -> np.ndarray:
    """The bootstrap resamples whole groups, as the draws within one are not independent. It repeats the corrections."""
    draws = np.arange(len(levels[0].values))
    groups = min(GROUPS, len(draws))

    def again(chosen: np.ndarray) -> np.ndarray:
        rows = draws.repeat(np.bincount(chosen, minlength=groups)[draws % groups])
        return _statistics(completed([level.of(rows) for level in levels]), thresholds)

    with np.errstate(all="ignore"):
        found = stats.bootstrap(
            (np.arange(groups),), again, n_resamples=_RESAMPLES, vectorized=False, method="percentile", rng=0
        )
    return np.nanstd(found.bootstrap_distribution, axis=-1, ddof=1) * math.sqrt(groups / (groups - 1))


def _one_draw(draws: np.ndarray) -> np.ndarray:
    """What one more draw like the farthest would change. That much is in doubt even if all the groups agree."""
    farthest, std = np.abs(draws - draws.mean()).max(), draws.std()
    of_std = math.hypot(std, farthest / math.sqrt(len(draws))) - std
    return np.array([farthest / len(draws), of_std, *np.zeros(len(LEVELS)), 1 / len(draws)])


def _errors(draws: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """Draws that miss a long tail have too small a deviation, and too small a scatter of it.

    The factor for that was found by trial: two errors then cover a lognormal's deviation at least 9 times in 10.
    """
    errors = np.hypot(scatter, _one_draw(draws))
    errors[1] *= 1 + 2 * _tail_shape(draws)
    return errors


def estimated(levels: Sequence[Solved], thresholds: Sequence[float | None]) -> list[Estimate]:
    """One for each column."""
    limits, values = np.array(thresholds, dtype=float), completed(levels)
    numbered = np.flatnonzero(~np.isnan(values[:, 0]))
    columns = zip(
        values[numbered].T, _statistics(values, limits).T, _scatter(levels, limits).T, thresholds, strict=True
    )
    found = []
    for draws, own, scatter, limit in columns:
        errors = _errors(draws, scatter)
        if np.ptp(draws) <= _ROUNDING * np.abs(draws).max():
            own[1] = errors[:-1] = 0
        found.append(Estimate(draws=draws, numbered=numbered, values=own, errors=errors, threshold=limit))
    return found
