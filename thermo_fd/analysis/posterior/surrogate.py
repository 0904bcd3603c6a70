"""A cheap stand-in for the model: a Gaussian process through the residuals of true solves.

The residuals are smooth in the parameters even where the likelihood is a thin ridge.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, spatial

from thermo_fd.analysis.posterior.likelihood import File, Sums
from thermo_fd.analysis.posterior.target import Solved, Target

# A file's residuals are kept as at most this many patterns, down to this share of the strongest.
_MOST_PATTERNS = 24
_WEAKEST_PATTERN = 1e-5
# Curves under this share of the data's size fade to no shape at all.
_FAINT = 0.03
# So many of the last solves are taken to be typical of the particles.
_NEWEST = 32
# The kernel is tuned on this many points for each variable, with this many evaluations, starting from the last one.
_TUNING_POINTS = 75
_TUNING_EVALUATIONS = 10
# Under this, the kernel's matrix is singular in double precision.
_LEAST_NUGGET = 1e-11
# Kernel matrices are made in square tiles of this side, which stay in the processor's cache.
_TILE = 256
# A variable's second input follows its exponential to this far under its upper bound, and then has this slope.
_KNEE = 2.5
_LAST_SLOPE = 4.0


def _inputs(points: np.ndarray, knees: np.ndarray) -> np.ndarray:
    """Each variable counts twice. Rates multiply in their logarithms, but they add, and fade out, in their values."""
    beyond = points - knees
    return np.hstack([points, _LAST_SLOPE * (np.maximum(beyond, 0) + np.log1p(np.exp(-np.abs(beyond))))])


class Kernel(NamedTuple):
    """1 / (1 + |(x − y) metric|²), and a nugget for what is not smooth."""

    metric: np.ndarray
    nugget: float = 1e-6

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return 1 / (1 + spatial.distance.cdist(first @ self.metric, second @ self.metric, "sqeuclidean"))

    def tuned(self, points: np.ndarray, outputs: np.ndarray, slack: np.ndarray) -> Kernel:
        """Towards the greatest marginal likelihood. The metric is a full matrix, as ridges are seldom along an axis."""
        (count, dimension), mapped = points.shape, points @ self.metric

        def changed(x: np.ndarray) -> Kernel:
            """The factors make a unit step in each entry about equally bold."""
            return Kernel(np.eye(dimension) + x[1:].reshape(dimension, dimension) / 5, float(np.exp(5 * x[0])))

        def deviance(x: np.ndarray) -> tuple[float, np.ndarray]:
            kernel = changed(x)
            matrix = kernel.between(mapped, mapped)
            root = np.linalg.cholesky(matrix + np.diag(kernel.nugget * slack))
            inverse = np.tril(linalg.lapack.dpotri(root, lower=True)[0])
            inverse += np.tril(inverse, -1).T
            amounts = inverse @ outputs
            energy = np.sum(amounts * outputs) + 1e-300
            by_matrix = inverse / count - amounts @ amounts.T / energy
            pulls = by_matrix * matrix**2
            by_metric = 4 * mapped.T @ (pulls @ mapped - pulls.sum(axis=1)[:, None] * mapped) @ kernel.metric
            value = np.log(energy) + 2 * np.log(root.diagonal()).mean()
            return value, np.append(5 * kernel.nugget * by_matrix.diagonal() @ slack, by_metric / 5)

        start = np.append(np.log(self.nugget) / 5, np.zeros(dimension**2))
        bounds = [(np.log(_LEAST_NUGGET) / 5, 0), *[(-3, 3)] * dimension**2]
        limits = {"maxfun": _TUNING_EVALUATIONS, "maxls": 4, "ftol": 1e-5}
        best = changed(optimize.minimize(deviance, start, jac=True, bounds=bounds, options=limits).x)
        return Kernel(self.metric @ best.metric, best.nugget)


class _Curves:
    """A file's solves as a few `outputs` each: the logarithm of a curve's size, and the patterns in its shape.

    A feed or a loss scales the whole curve by decades, which is then nearly linear. Log residuals need no size.
    """

    def __init__(self, file: File, residuals: np.ndarray, level: float, rng: np.random.Generator) -> None:
        rows = file.rows
        origin, sizes, usual = np.zeros(len(rows.times)), np.ones(len(residuals)), 1.0
        if not rows.source.log:
            origin = -rows.weights * rows.measured
            usual = float(np.hypot(np.linalg.norm(origin), level * len(origin) ** 0.5))
            sizes = np.hypot(np.linalg.norm(residuals - origin, axis=1), _FAINT * usual)
        shapes = (residuals - origin) / sizes[:, None]
        offsets = shapes - (mean := shapes.mean(axis=0))
        # Random combinations span the same leading patterns, at a cost that is linear in both sizes.
        _, strengths, patterns = np.linalg.svd(rng.standard_normal((2 * _MOST_PATTERNS, len(offsets))) @ offsets, False)
        patterns = patterns[strengths >= _WEAKEST_PATTERN * strengths[0]][:_MOST_PATTERNS]
        self._log_size, self._unit = np.log(sizes).mean(), level / usual
        # All are in units of the noise, so that files weigh in fairly.
        self.outputs = np.column_stack([np.log(sizes) - self._log_size, offsets @ patterns.T]) / self._unit
        self._sums = file.sums_within(np.vstack([origin, mean, patterns]))

    def sums(self, outputs: np.ndarray) -> Sums:
        sizes = np.exp(self._log_size + np.clip(self._unit * outputs[:, :1], -50, 50))
        return self._sums(np.hstack([np.ones_like(sizes), sizes, sizes * self._unit * outputs[:, 1:]]))


class Surrogate:
    """`kernel` is tuned from the one that is given, if any."""

    def __init__(self, target: Target, solved: Solved, kernel: Kernel | None, rng: np.random.Generator) -> None:
        self._likelihood, good = target.likelihood, np.isfinite(solved.log_likelihood)
        self._knees, self._spreads = target.prior.upper - _KNEE, target.prior.spreads
        self._centre = _inputs(solved.points[good], self._knees).mean(axis=0)
        self._points = self._offsets(solved.points[good])
        kernel = kernel or Kernel(np.diag(0.2 / np.tile(self._spreads, 2)))
        parts = zip(
            target.likelihood.files, target.likelihood.residuals(solved.models[good]), target.levels, strict=True
        )
        self._curves = [_Curves(*part, rng) for part in parts]
        self._ends = np.cumsum([curves.outputs.shape[1] for curves in self._curves])[:-1]
        outputs = np.hstack([curves.outputs for curves in self._curves])
        # The older half of the solves need not be met closely, where they are far from the newest ones.
        sizes = np.linalg.norm(outputs - np.median(outputs[-_NEWEST:], axis=0), axis=1)
        slack = 1 + (sizes / (np.median(sizes[-_NEWEST:]) + 1e-300)).clip(max=1e4) ** 4
        slack[len(slack) // 2 :] = 1
        some = rng.permutation(len(outputs))[: _TUNING_POINTS * len(self._spreads)]
        self.kernel = kernel = kernel.tuned(self._points[some], outputs[some], slack[some])
        matrix = kernel.between(self._points, self._points) + np.diag(kernel.nugget * slack)
        self._root = np.linalg.cholesky(matrix)
        self._amounts = np.ascontiguousarray(linalg.cho_solve((self._root, True), outputs))
        mapped = self._points @ kernel.metric
        self._right = np.vstack([-2 * mapped.T, np.ones(len(mapped)), 1 + (mapped**2).sum(axis=1)])
        self._trees = [] if good.all() else [spatial.KDTree(solved.points[k] / self._spreads) for k in (good, ~good)]

    def _offsets(self, points: np.ndarray) -> np.ndarray:
        return _inputs(points, self._knees) - self._centre

    def _predicted(self, points: np.ndarray) -> np.ndarray:
        mapped = self._offsets(points) @ self.kernel.metric
        left = np.column_stack([mapped, (mapped**2).sum(axis=1), np.ones(len(points))])
        found = np.zeros((len(points), self._amounts.shape[1]))
        for i, j in itertools.product(range(0, len(points), _TILE), range(0, len(self._points), _TILE)):
            tile = left[i : i + _TILE] @ self._right[:, j : j + _TILE]
            found[i : i + _TILE] += np.reciprocal(tile, out=tile) @ self._amounts[j : j + _TILE]
        return found

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        parts = zip(self._curves, np.split(self._predicted(points), self._ends, axis=1), strict=True)
        return self._likelihood.of_sums([curves.sums(part) for curves, part in parts])

    def log_solvable(self, points: np.ndarray) -> np.ndarray:
        """Falls as a point gets nearer to a failed solve than to a good one. It is gradual, so as to hide no edge."""
        if not self._trees:
            return np.zeros(len(points))
        to_good, to_failed = (tree.query(points / self._spreads)[0] for tree in self._trees)
        return -2 * np.clip(to_good / (to_failed + 1e-300) - 1, 0, 20)

    def least_known(self, points: np.ndarray, count: int) -> np.ndarray:
        """Those to solve next. Each has the greatest variance, once the ones before it are known."""
        offsets, known, chosen = self._offsets(points), len(self._points), list[int]()
        explained = np.zeros((known + count, len(points)))
        explained[:known] = linalg.solve_triangular(self._root, self.kernel.between(self._points, offsets), lower=True)
        variances = 1 - (explained**2).sum(axis=0)
        for row in range(known, known + min(count, len(points))):
            chosen.append(k := int(variances.argmax()))
            covariances = self.kernel.between(offsets[[k]], offsets)[0] - explained[:, k] @ explained
            explained[row] = covariances / np.sqrt(max(variances[k], 0) + self.kernel.nugget)
            variances -= explained[row] ** 2
            variances[k] = -np.inf
        return points[chosen]
