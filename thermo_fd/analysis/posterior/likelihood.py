"""The likelihood of many sets of residuals at once. Noise levels and correlations are integrated out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from thermo_fd.analysis.estimation.noise import HIGHEST_CORRELATION, Noise, Series, differences, level_groups
from thermo_fd.analysis.posterior.weights import log_sum, picked
from thermo_fd.model.settings.observations import Observations

# The rows are whitened at this many correlations, however many rows there are. A spline gives the others.
_KNOTS = 24
# An integral over a level takes this many nodes, and closes in on those within this much of the greatest logarithm.
_LEVEL_NODES = 14
_NEGLIGIBLE = 10.0
# A perfect fit has a finite likelihood.
_LEAST_SQUARES = 1e-200


class Sums(NamedTuple):
    """All that the likelihood needs of a file: sums of squares over (point, correlation), and censored residuals."""

    squares: np.ndarray
    censored: np.ndarray


class File:
    """One file's likelihood, over a grid of correlations that have a flat prior."""

    def __init__(self, rows: Observations) -> None:
        self.rows, self._series = rows, Series(rows)
        self.count, self._censored = int(self._series.usable.sum()), rows.censored & (rows.weights > 0)
        self.has_censored = bool(self._censored.any())
        self._grid, self._knots, self._spline, self.constants = np.zeros(1), np.zeros(1), np.ones((1, 1)), np.zeros(1)
        if rows.source.ar1:
            self._lay_out_correlations()

    def _lay_out_correlations(self) -> None:
        """With even gaps, (1 − φ²) times a sum of squares is quadratic in φ, so the spline is exact.

        The points crowd at both ends: a power of φ is steep near zero where a gap is short.
        """
        points = max(48, int(4 * self.count**0.5))
        shares = (np.arange(points) + 0.5) / points
        self._grid = grid = np.sin(shares**2 * np.arcsin(HIGHEST_CORRELATION))
        self._knots = knots = grid[0] + np.ptp(grid) * np.sin(np.linspace(0, 1, _KNOTS) ** 1.5 * np.pi / 2) ** 2
        spline = interpolate.CubicSpline(knots, np.eye(_KNOTS))(grid).T
        self._spline = (1 - knots[:, None] ** 2) * spline / (1 - grid**2)
        links = np.isfinite(self._series.gaps).sum()
        uneven = [self._series.log_determinant(Noise(1, knot)) - links * np.log1p(-(knot**2)) for knot in knots]
        self.constants = np.log(shares) + ((1 - links) * np.log1p(-(grid**2)) - uneven @ spline) / 2

    def _whitened(self, residuals: np.ndarray, correlation: float) -> np.ndarray:
        return self._series.whitened((residuals * self._series.usable).T, Noise(1, correlation)).T

    def _sums(self, at_knots: np.ndarray, censored: np.ndarray) -> Sums:
        least = np.maximum(at_knots.min(axis=1, keepdims=True) / 2, _LEAST_SQUARES)
        return Sums(np.maximum(at_knots @ self._spline, least), censored)

    def sums(self, residuals: np.ndarray) -> Sums:
        squares = [(self._whitened(residuals, knot) ** 2).sum(axis=1) for knot in self._knots]
        return self._sums(np.transpose(squares), residuals[:, self._censored])

    def sums_within(self, basis: np.ndarray) -> Callable[[np.ndarray], Sums]:
        """For residuals that are given as combinations of the rows of `basis`. The file's length then costs nothing."""
        forms = np.hstack([white @ white.T for white in (self._whitened(basis, knot) for knot in self._knots)])
        censored = basis[:, self._censored]

        def sums(amounts: np.ndarray) -> Sums:
            halves = (amounts @ forms).reshape(len(amounts), len(self._knots), len(basis))
            return self._sums(np.einsum("pkb,pb->pk", halves, amounts), amounts @ censored)

        return sums

    def _by_correlation(self, sums: Sums, levels: np.ndarray) -> np.ndarray:
        return self.constants - sums.squares / (2 * levels[:, None] ** 2)

    def log_likelihood(self, sums: Sums, levels: np.ndarray) -> np.ndarray:
        """Each point has its own level. A censored row counts for the probability of a reading under its limit."""
        under = special.log_ndtr(-sums.censored / levels[:, None]).sum(axis=1)
        return log_sum(self._by_correlation(sums, levels)) - self.count * np.log(levels) + under

    def pointwise(self, residuals: np.ndarray, levels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The log density of each reading, given the one before it. Each point draws its own correlation."""
        series, rows = self._series, self.rows
        correlations = self._grid[picked(self._by_correlation(self.sums(residuals), levels), rng)]
        links = correlations[:, None] ** series.gaps
        spreads = levels[:, None] * np.sqrt(1 - links**2)
        stretch = np.where(series.usable, rows.weights * differences(rows, rows.measured)[1], 1)
        surprises = (residuals - links * residuals[:, series.previous]) / spreads
        found = series.usable * (np.log(stretch / spreads) - (surprises**2 + np.log(2 * np.pi)) / 2)
        found[:, self._censored] = special.log_ndtr(-residuals[:, self._censored] / levels[:, None])
        return found


class _SharedLevel:
    """Files with one unknown level between them, whose prior is flat in its logarithm."""

    def __init__(self, files: Sequence[File], numbers: Sequence[int]) -> None:
        self.numbers, self._files = list(numbers), {k: files[k] for k in numbers}
        self.count = sum(file.count for file in self._files.values())
        correlated = sum(file.rows.source.ar1 for file in self._files.values())
        self._has_closed_form = correlated <= 1 and not any(file.has_censored for file in self._files.values())

    def _closed_form(self, sums: Sequence[Sums]) -> tuple[np.ndarray, np.ndarray]:
        """The sum of squares and the log likelihood, at each correlation."""
        squares = np.asarray(sum(sums[k].squares for k in self.numbers))
        return squares, sum(file.constants for file in self._files.values()) - self.count / 2 * np.log(squares)

    def _quadrature(self, sums: Sequence[Sums]) -> tuple[np.ndarray, np.ndarray]:
        """Logarithms of levels, over (point, node), and of their terms in the integral."""
        squares = sum(sums[k].squares[:, 0] + (np.maximum(sums[k].censored, 0) ** 2).sum(axis=1) for k in self.numbers)
        usual, width = np.log(squares / max(self.count, 1)) / 2, (2 * max(self.count, 1)) ** -0.5
        # With correlation or censoring, the level may be well above that of the residuals.
        low, high = usual - 6 * width - 0.5, usual + 9 * width + 2.5
        for _ in range(1 + int(np.ceil(np.log(0.75 + 0.15 / width) / np.log(4)))):
            nodes, step = np.linspace(low, high, _LEVEL_NODES, retstep=True)
            terms = np.array(
                [sum(file.log_likelihood(sums[k], np.exp(node)) for k, file in self._files.items()) for node in nodes]
            )
            matter = terms >= terms.max(axis=0) - _NEGLIGIBLE
            low = np.where(matter, nodes, nodes[-1]).min(axis=0) - step
            high = np.where(matter, nodes, nodes[0]).max(axis=0) + step
        return nodes.T, (terms + np.log(step)).T

    def log_likelihood(self, sums: Sequence[Sums]) -> np.ndarray:
        return log_sum((self._closed_form if self._has_closed_form else self._quadrature)(sums)[1])

    def drawn(self, sums: Sequence[Sums], rng: np.random.Generator) -> np.ndarray:
        values, terms = (self._closed_form if self._has_closed_form else self._quadrature)(sums)
        chosen = values[np.arange(len(values)), picked(terms, rng)]
        return np.sqrt(chosen / rng.chisquare(self.count, len(chosen))) if self._has_closed_form else np.exp(chosen)


class Likelihood:
    """Models and residuals are over (point, row), with the files side by side."""

    def __init__(self, data: Sequence[Observations], level_for_each_file: bool) -> None:
        self.files = list(map(File, data))
        self._groups = [_SharedLevel(self.files, numbers) for numbers in level_groups(data, level_for_each_file)]
        self._known = sorted(set(range(len(data))).difference(*(group.numbers for group in self._groups)))
        self._ends = np.cumsum([len(rows.times) for rows in data])[:-1]

    def residuals(self, models: np.ndarray) -> list[np.ndarray]:
        parts = zip(self.files, np.split(models, self._ends, axis=1), strict=True)
        return [file.rows.weights * differences(file.rows, part)[0] for file, part in parts]

    def of_sums(self, sums: Sequence[Sums]) -> np.ndarray:
        ones = np.ones(len(sums[0].squares))
        known = [self.files[k].log_likelihood(sums[k], ones) for k in self._known]
        return np.sum([*known, *(group.log_likelihood(sums) for group in self._groups)], axis=0)

    def _sums(self, models: np.ndarray) -> list[Sums]:
        return [file.sums(part) for file, part in zip(self.files, self.residuals(models), strict=True)]

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")  # far from the fit, a model may be huge
    def __call__(self, models: np.ndarray) -> np.ndarray:
        """The logarithm. It is minus infinity where the solve failed."""
        found = self.of_sums(self._sums(models))
        return np.where(np.isfinite(found) & np.isfinite(models).all(axis=1), found, -np.inf)

    def tempered(self, shortfall: np.ndarray, log_power: float) -> np.ndarray:
        """The log likelihood as if the noise were greater, from how far it falls short of the best fit's.

        With known noise, that is a power of the likelihood. With unknown noise, a power would go from the prior to
        the posterior in one leap, so a constant is added to the sum of squares instead.
        """
        half = sum(group.count for group in self._groups) / 2
        if self._known or not half:
            return -np.exp(log_power) * shortfall
        return -half * np.logaddexp(np.log1p(-np.exp(log_power)), log_power + shortfall / half)

    def levels(self, models: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A draw of each file's noise level, over (point, file)."""
        sums, found = self._sums(models), np.ones((len(models), len(self.files)))
        for group in self._groups:
            found[:, group.numbers] = group.drawn(sums, rng)[:, None]
        return found

    def pointwise(self, models: np.ndarray, levels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        parts = zip(self.files, self.residuals(models), levels.T, strict=True)
        return np.hstack([file.pointwise(residuals, own, rng) for file, residuals, own in parts])
