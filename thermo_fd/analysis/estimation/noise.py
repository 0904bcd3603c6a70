"""The noise in each file: its level, and its correlation from one reading to the next."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from thermo_fd.analysis.estimation.campaign.blocks import Blocks, triangular
from thermo_fd.model.settings.observations import Observations

HIGHEST_CORRELATION = 0.995
# For the deviance's derivative by a file's noise.
_NUDGE = 1e-5


class Noise(NamedTuple):
    """`level` multiplies a file's std. `correlation` is that of two readings that are the usual gap apart."""

    level: float = 1.0
    correlation: float = 0.0


def differences(rows: Observations, model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Model minus data, or the same of their logarithms, and the derivatives by the model's values."""
    if not rows.source.log:
        return model - rows.measured, np.ones(np.shape(model))
    # The logarithm of a smooth positive part, as a P1 solution can dip below zero ahead of a front.
    floor = 1e-3 * rows.measured.min()
    return np.arcsinh(model / (2 * floor)) - np.arcsinh(rows.measured / (2 * floor)), 1 / np.hypot(model, 2 * floor)


def weighted(rows: Observations, model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same, times the weights. A row below its limit counts only where the model is above it."""
    difference, slope = differences(rows, model)
    counts = rows.weights * ~(rows.censored & (difference < 0))
    return counts * difference, counts * slope


class Series:
    """A file's rows in the order in which they were taken: in time at each point, or else along a profile.

    `previous` has each row's predecessor, and `gaps` the distance to it in usual gaps. A first row has infinity.
    """

    def __init__(self, rows: Observations) -> None:
        over_time = len(np.unique(rows.times)) >= len(np.unique(rows.points, axis=0))
        along = rows.times if over_time else rows.points[:, np.ptp(rows.points, axis=0).argmax()]
        self.usable = (rows.weights > 0) & ~rows.censored
        groups = np.column_stack([rows.points if over_time else rows.times, rows.replicates, self.usable])
        order = np.lexsort((along, *groups.T))
        linked = (groups[order[1:]] == groups[order[:-1]]).all(axis=1) & self.usable[order[1:]]
        steps = np.diff(along[order])
        usual = np.median(steps[linked & (steps > 0)]) if (linked & (steps > 0)).any() else 1.0
        self.previous, self.gaps = np.arange(len(order)), np.full(len(order), np.inf)
        self.previous[order[1:]] = order[:-1]
        self.gaps[order[1:]] = np.where(linked, np.where(steps > 0, steps / usual, 1), np.inf)

    def whitened(self, array: np.ndarray, noise: Noise) -> np.ndarray:
        """Each row less what its predecessor foretells of it, scaled to the variance of one."""
        if not noise.correlation:
            return array / noise.level
        links = noise.correlation**self.gaps
        return ((array.T - links * array[self.previous].T) / (noise.level * np.sqrt(1 - links**2))).T

    def log_determinant(self, noise: Noise) -> float:
        return float(
            2 * self.usable.sum() * np.log(noise.level) + np.log1p(-(noise.correlation ** (2 * self.gaps))).sum()
        )

    def lag_one(self, residuals: np.ndarray) -> tuple[float, int]:
        """The correlation of neighbouring residuals, and the number of such pairs."""
        linked = np.isfinite(self.gaps)
        now, before = residuals[linked], residuals[self.previous[linked]]
        size = np.sqrt((now @ now) * (before @ before))
        return (float(now @ before / size) if size else 0.0), int(linked.sum())


def level_groups(data: Sequence[Observations], each: bool) -> list[list[int]]:
    """The sets of files that have one unknown noise level between them."""
    if each:
        return [[k] for k, rows in enumerate(data) if not rows.source.std]
    return [] if all(rows.source.std for rows in data) else [list(range(len(data)))]


def too_short(data: Sequence[Observations], series: Sequence[Series], jacobian: Blocks) -> list[int]:
    """The files with no std whose own variables can fit all their rows, so that nothing shows their noise."""
    lengths = zip(data, series, jacobian.private, strict=True)
    return [k for k, (rows, own, free) in enumerate(lengths) if not rows.source.std and 0 < free >= own.usable.sum()]


def _usual_levels(groups: Sequence[Sequence[int]], residuals: Sequence[np.ndarray], short: Sequence[int]) -> np.ndarray:
    """A file that is too short takes the median of the others'."""
    tiny = 1e-9 * max(float(np.abs(r).max()) for r in residuals) + 1e-150
    usual = np.array(
        [max(tiny, np.sqrt(np.mean(np.concatenate([residuals[k] for k in group]) ** 2))) for group in groups]
    )
    blind = np.array([set(group).issubset(short) for group in groups], dtype=bool)
    return usual if blind.all() else np.where(blind, np.median(usual[~blind]), usual)


class _Deviance:
    """Minus twice the restricted log likelihood of the linearised model, which allows for what the fit has absorbed."""

    def __init__(self, series: Sequence[Series], residuals: Sequence[np.ndarray], jacobian: Blocks) -> None:
        self._series, self._jacobian = series, jacobian
        self._both = list(map(np.column_stack, zip(jacobian.parts, residuals, strict=True)))

    def __call__(self, noise: Sequence[Noise]) -> tuple[float, list[np.ndarray]]:
        """Also gives rows for each file. To first order, its noise changes the deviance as it does their `share`."""
        white = list(map(Series.whitened, self._series, self._both, noise))
        target = np.concatenate([part[:, -1] for part in white])
        blocks = self._jacobian.with_parts([part[:, :-1] for part in white])
        left, singular, right = np.linalg.svd(blocks.condensed(target), full_matrices=False)
        seen = singular > 1e-9 * singular[0]
        root, explained = right[seen].T / singular[seen], blocks.short(target) @ left[:, seen]
        spread = np.block([[root, -(root @ explained)[:, None]], [np.zeros(len(explained)), 1]])
        pairs = zip(self._both, blocks.columns, strict=True)
        rows = [part @ triangular(spread[np.append(columns, -1)].T).T for part, columns in pairs]
        value = sum(map(Series.log_determinant, self._series, noise)) + 2 * np.log(singular[seen]).sum()
        return float(value + target @ target - explained @ explained), rows

    def share(self, file: int, rows: np.ndarray, noise: Noise) -> float:
        return self._series[file].log_determinant(noise) + float(np.sum(self._series[file].whitened(rows, noise) ** 2))


def likeliest_noise(
    data: Sequence[Observations],
    series: Sequence[Series],
    each: bool,
    residuals: Sequence[np.ndarray],
    jacobians: Blocks | Sequence[np.ndarray],
) -> list[Noise]:
    """By restricted maximum likelihood. Its gradient costs one pass over the rows, however many files there are."""
    jacobian = jacobians if isinstance(jacobians, Blocks) else Blocks.of_dense(jacobians)
    groups, correlated = level_groups(data, each), [k for k, rows in enumerate(data) if rows.source.ar1]
    short, deviance = too_short(data, series, jacobian), _Deviance(series, residuals, jacobian)
    usual = _usual_levels(groups, residuals, short)

    def noises(x: np.ndarray) -> list[Noise]:
        levels = {k: size * np.exp(own) for group, size, own in zip(groups, usual, x, strict=False) for k in group}
        correlations = dict(zip(correlated, np.tanh(x[len(groups) :]), strict=True))
        return [Noise(float(levels.get(k, 1)), float(correlations.get(k, 0))) for k in range(len(data))]

    def with_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, rows = deviance(noise := noises(x))
        low, high = np.maximum(x - _NUDGE, np.transpose(bounds)[0]), x + _NUDGE

        def slope(files: Sequence[int], field: str, entry: int, below: list[Noise], above: list[Noise]) -> float:
            moved = ([noise[k]._replace(**{field: getattr(end[k], field)}) for end in (below, above)] for k in files)
            shares = [[deviance.share(k, rows[k], end) for end in ends] for k, ends in zip(files, moved, strict=True)]
            return float(np.diff(shares).sum() / (high - low)[entry])

        ends, entries = (
            (noises(low), noises(high)),
            [(g, "level") for g in groups] + [([k], "correlation") for k in correlated],
        )
        return value, np.array([slope(*pair, entry, *ends) for entry, pair in enumerate(entries)])

    bounds = [(0, 0) if set(group).issubset(short) else (-3, 4) for group in groups]
    bounds += [(0, np.arctanh(HIGHEST_CORRELATION))] * len(correlated)
    start = np.array([0.0] * len(groups) + [0.5] * len(correlated))
    if any(low < high for low, high in bounds):
        start = optimize.minimize(with_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    # A level that all files share changes no estimate, and is left to the variance of the residuals.
    return [noise if each else noise._replace(level=1.0) for noise in noises(start)]
