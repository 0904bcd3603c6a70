"""Weighted points. Weights are given by their logarithms."""

import warnings

import numpy as np
from scipy import special, stats

# Weights under this many times the mean cannot rule an average, whatever the shape of their tail.
_HARMLESS = 5.0


def log_sum(terms: np.ndarray) -> np.ndarray:
    """SciPy's logsumexp over the last axis, at a fraction of its cost for each call."""
    if terms.shape[-1] == 1:
        return terms[..., 0]
    top = terms.max(axis=-1, keepdims=True)
    return top[..., 0] + np.log(np.exp(np.maximum(terms - top, -100)).sum(axis=-1))


def picked(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A column for each row."""
    sums = np.exp(np.maximum(log_weights - log_weights.max(axis=1, keepdims=True), -100)).cumsum(axis=1)
    return (sums < rng.random((len(sums), 1)) * sums[:, -1:]).sum(axis=1)


def effective_size(log_weights: np.ndarray) -> float:
    return float(1 / np.sum(special.softmax(log_weights) ** 2)) if np.isfinite(log_weights).any() else 0.0


def distinct_size(points: np.ndarray, log_weights: np.ndarray) -> float:
    """The effective size, with the copies of a point counted as one heavier point."""
    which = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    merged = np.full(which.max() + 1, -np.inf)
    np.logaddexp.at(merged, which, log_weights)
    return effective_size(merged)


def resampled(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic, so the points keep their order, and each is copied as nearly its due as can be."""
    sums = special.softmax(log_weights).cumsum()
    return sums.searchsorted((np.arange(count) + rng.random()) / count * sums[-1])


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of a generalised Pareto distribution that is fitted to the greatest weights."""
    weights = np.sort(special.softmax(log_weights)) * len(log_weights)
    count = int(min(len(weights) / 5, 3 * len(weights) ** 0.5))
    excess = weights[len(weights) - count :] - weights[-count - 1]
    if count < 4 or not np.median(excess) > 0:
        return 0.0 if weights[-1] < _HARMLESS else np.inf
    with warnings.catch_warnings(action="ignore"):
        return float(stats.genpareto.fit(excess / np.median(excess), 0.1, floc=0, scale=1)[0])


def distributions(points: np.ndarray, log_weights: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Each marginal's distribution function at each of the points `at`, over (variable, point)."""
    weights, found = special.softmax(log_weights), []
    for own, where in zip(points.T, at.T, strict=True):
        order = np.argsort(own)
        found.append(np.append(0, weights[order].cumsum())[own[order].searchsorted(where, "right")])
    return np.array(found)
