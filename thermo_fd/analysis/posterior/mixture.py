"""A mixture of bent Student distributions, which shapes the moves of the particles.

A straight component covers only a short piece of a thin curved ridge. In a bent one the variables come in an order,
and each is centred on a sum of simple functions of those before it.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from thermo_fd.analysis.posterior.weights import log_sum, picked

_COMPONENTS_PER_VARIABLE = 4
# A component needs this many points for each of its features to have a shape.
_POINTS_PER_FEATURE = 3
_ITERATIONS = 10
# The degrees of freedom. With light tails, a particle that the mixture does not expect would never move.
_FREEDOM = 6.0
# The share of the moves that go anywhere in the mixture. The others stay in their component.
_LEAPS = 0.5
# The shortest of those other moves, as a share of the component's size.
_SHORTEST = 0.1
# Components bend only within this range of the scaled variables, so that nothing overflows.
_FARTHEST_BEND = 20.0
_KINDS = 3


def root_of(covariances: np.ndarray) -> np.ndarray:
    sizes = np.diagonal(covariances, axis1=-2, axis2=-1)
    return np.linalg.cholesky(covariances + (1e-11 * sizes[..., None] + 1e-28) * np.eye(sizes.shape[-1]))


def _features(z: np.ndarray) -> np.ndarray:
    """Along a new last axis. The exponential undoes a logarithm, since rates that the data cannot separate add up."""
    near = z.clip(-_FARTHEST_BEND, _FARTHEST_BEND)
    return np.stack([z, near * near, np.exp(near)], axis=-1)


class Mixture:
    """A component maps a point to a standard one, whose entry i comes from the variables `orders[component, : i + 1]`.

    That map is `slopes`, over (component, entry, variable, kind of feature), times the features, plus `shifts`.
    """

    def __init__(self, shares: np.ndarray, orders: np.ndarray, slopes: np.ndarray, shifts: np.ndarray) -> None:
        self._shares, self._orders, self._slopes, self._shifts = shares / shares.sum(), orders, slopes, shifts
        count, dimension = orders.shape
        self._own_slopes = np.take_along_axis(slopes[..., 0], orders[..., None], axis=2)[..., 0]
        self._rows = slopes.reshape(count, dimension, -1).transpose(1, 0, 2).copy()
        self._whitening = np.dstack([self._rows, shifts.T]).reshape(count * dimension, -1)
        self._power = (_FREEDOM + dimension) / 2
        peak = special.gammaln(self._power) - special.gammaln(_FREEDOM / 2) - dimension / 2 * np.log(_FREEDOM * np.pi)
        self._heights = np.log(self._shares) + np.log(self._own_slopes).sum(axis=1) + peak

    @classmethod
    def straight(cls, means: np.ndarray, covariances: np.ndarray) -> Mixture:
        inverses, orders = np.linalg.inv(root_of(covariances)), np.indices(means.shape)[1]
        shifts = -np.einsum("kij,kj->ki", inverses, means)
        return cls(np.ones(len(means)), orders, inverses[..., None] * np.eye(_KINDS)[0], shifts)

    def terms(self, points: np.ndarray) -> np.ndarray:
        """The logarithm of each component's part in the density, over (point, component)."""
        size, dimension = points.shape
        features = np.column_stack([_features(points).reshape(size, _KINDS * dimension), np.ones(size)])
        white = (self._whitening @ features.T).reshape(dimension, len(self._shares), size)
        return (self._heights[:, None] - self._power * np.log(1 + np.einsum("dkp,dkp->kp", white, white) / _FREEDOM)).T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return log_sum(self.terms(points))

    def _placed(self, which: np.ndarray, white: np.ndarray) -> np.ndarray:
        """The points that these components map to these standard ones."""
        features, every = np.zeros((*white.shape, _KINDS)), np.arange(len(white))
        wanted, own_slopes, orders = white - self._shifts[which], self._own_slopes[which], self._orders[which]
        for i, rows in enumerate(self._rows):
            so_far = np.einsum("pf,pf->p", rows[which], features.reshape(len(white), -1))
            features[every, orders[:, i]] = _features((wanted[:, i] - so_far) / own_slopes[:, i])
        return features[..., 0].copy()

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        sizes = np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
        which = rng.choice(len(self._shares), count, p=self._shares)
        return self._placed(which, sizes * rng.standard_normal((count, self._orders.shape[1])))

    def moved(self, points: np.ndarray, terms: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Trial points, by moves that are reversible for the mixture: a fresh draw, or a Crank–Nicolson step."""
        leaps, which = rng.random(len(points)) < _LEAPS, picked(terms, rng)
        white = np.einsum("pijf,pjf->pi", self._slopes[which], _features(points)) + self._shifts[which]
        which = np.where(leaps, rng.choice(len(self._shares), len(points), p=self._shares), which)
        # A Student distribution is a normal one of a random size. A step draws that size, given the point.
        squares, freedom = _FREEDOM + ~leaps * (white**2).sum(axis=1), np.where(leaps, _FREEDOM, 2 * self._power)
        scatter = np.sqrt(squares / rng.chisquare(freedom))[:, None] * rng.standard_normal(points.shape)
        steps = np.where(leaps, 1, _SHORTEST ** rng.random(len(points)))[:, None]
        return self._placed(which, np.sqrt(1 - steps**2) * white + steps * scatter)

    def mixed_with(self, other: Mixture, share: float) -> Mixture:
        pairs = (self._orders, other._orders), (self._slopes, other._slopes), (self._shifts, other._shifts)
        return Mixture(np.append((1 - share) * self._shares, share * other._shares), *map(np.concatenate, pairs))

    @classmethod
    def _of_moments(cls, counts: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> Mixture:
        """Of the features. One Cholesky factor holds the regression of each variable on all that comes before it."""
        count, dimension, plain = len(counts), means.shape[1] // _KINDS, covariances[:, ::_KINDS, ::_KINDS]
        # The variables that the others pin down most closely come last.
        orders = np.argsort(np.einsum("kii,kii->ki", np.linalg.inv(plain), plain), axis=1)
        sorting = np.eye(means.shape[1])[(_KINDS * orders[..., None] + np.arange(_KINDS)).reshape(count, -1)]
        slopes = (
            np.tril(np.linalg.inv(root_of(sorting @ covariances @ sorting.transpose(0, 2, 1))))[:, ::_KINDS] @ sorting
        )
        shifts = -np.einsum("kif,kf->ki", slopes, means)
        return cls(counts, orders, slopes.reshape(count, dimension, dimension, _KINDS), shifts)

    @classmethod
    def fitted(cls, points: np.ndarray, rng: np.random.Generator) -> Mixture:
        """By expectation and maximisation, from clusters around random points."""
        (size, dimension), features = points.shape, _features(points).reshape(len(points), -1)
        offsets = features - (centre := features.mean(axis=0))
        floor = np.diag(
            1e-8 * np.mean(offsets**2, axis=0) + np.tile([1e-24, 1e-12, 1e-12], dimension) * centre**2 + 1e-28
        )
        products = (offsets[:, :, None] * offsets[:, None]).reshape(size, -1)
        count = int(np.clip(size / (_POINTS_PER_FEATURE * (len(centre) + 1)), 1, _COMPONENTS_PER_VARIABLE * dimension))
        spreads = np.tile(np.diag(points.var(axis=0)) / 100, (count, 1, 1))
        mixture = cls.straight(points[rng.choice(size, count, replace=False)], spreads)
        for _ in range(_ITERATIONS):
            terms = mixture.terms(points)
            owned = np.exp(np.maximum(terms - log_sum(terms)[:, None], -100)).T
            owned = owned[owned.sum(axis=1) >= min(len(centre) + 2, owned.sum(axis=1).max())]
            counts = owned.sum(axis=1, keepdims=True)
            means = owned @ offsets / counts
            covariances = (owned @ products / counts).reshape(-1, *floor.shape) - means[:, :, None] * means[:, None]
            mixture = cls._of_moments(counts[:, 0], means + centre, covariances + floor)
        return mixture
