"""What the draws are held to: the other runs, the profile likelihood, and bounds that were left out."""

from collections.abc import Sequence

import numpy as np
from scipy import spatial, special

from thermo_fd.analysis.posterior.mixture import root_of
from thermo_fd.analysis.posterior.target import Target
from thermo_fd.analysis.posterior.tempering import Sample
from thermo_fd.analysis.posterior.weights import distributions

# A landmark counts as unvisited if less than this share of the draws is beyond it, in some variable.
_TAIL = 0.005
# So many true solves weigh the posterior around the unvisited landmarks.
_PROBES = 256
# Draws press on a stand-in for a bound if over this share of them is within this share of its range.
_PRESSING = 0.005
_MARGIN = 0.05
# A mode counts if it holds this share of the posterior, and a valley this deep in log density parts it from the first.
_LEAST_MODE_SHARE = 0.02
_VALLEY = 3.0


def disagreement(samples: Sequence[Sample]) -> np.ndarray:
    """For each variable, the greatest standard error of its distribution function, from the scatter of the runs."""
    at = np.concatenate([sample.solved.points for sample in samples])
    each = [distributions(sample.solved.points, sample.log_weights, at) for sample in samples]
    return np.std(each, axis=0, ddof=1).max(axis=1) / np.sqrt(len(samples))


def missed(target: Target, draws: np.ndarray, log_evidence: float, rng: np.random.Generator) -> np.ndarray:
    """For each variable, the share of the posterior that lies by landmarks beyond the draws.

    A profile may reach where there is too little room to hold any weight. So the weight there is measured, by
    importance sampling with true solves, in which neither the particles nor a surrogate have a part.
    """
    low, high = np.quantile(draws, [_TAIL, 1 - _TAIL], axis=0)

    def beyond(points: np.ndarray) -> np.ndarray:
        return (points < low) | (points > high)

    if not (unvisited := beyond(target.landmarks.points).any(axis=1)).any():
        return np.zeros(draws.shape[1])
    mixture = target.around_landmarks(which=np.flatnonzero(unvisited))
    points = mixture.draws(_PROBES, rng)
    points = points[np.isfinite(target.prior.log_density(points)) & beyond(points).any(axis=1)]
    if not len(points):
        return np.zeros(draws.shape[1])
    log_posterior = target.prior.log_density(points) + target.solve(points).log_likelihood - target.best - log_evidence
    weights = np.exp(np.minimum(log_posterior - mixture.log_density(points), 100))[:, None] * beyond(points) / _PROBES
    found = np.sort(weights, axis=0)[:-1].sum(axis=0)  # one lucky point must not raise the alarm
    return found / (1 + found)


def unlimited(target: Target, bounds: Sequence[np.ndarray], draws: np.ndarray) -> np.ndarray:
    """For each variable, whether its draws run on to where the sampler had to stop for want of a bound."""
    margin = _MARGIN * (target.prior.upper - target.prior.lower)
    near = np.array([draws < target.prior.lower + margin, draws > target.prior.upper - margin])
    return ((near.mean(axis=1) > _PRESSING) & np.isinf(bounds)).any(axis=0) & target.prior.flat


def second_mode(points: np.ndarray, heights: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Points are linked to their nearest neighbours from the highest down, as water sinks around islands."""
    order = np.argsort(-heights)
    points, weights, heights = points[order], special.softmax(log_weights)[order], heights[order]
    offsets = points - weights @ points
    white = np.linalg.solve(root_of((offsets.T * weights) @ offsets), offsets.T).T
    neighbours = spatial.KDTree(white).query(white, min(len(white), 12 + 6 * points.shape[1]))[1]
    peak, mass, found = list(range(len(white))), weights.copy(), list[tuple[float, int]]()

    def top(k: int) -> int:
        while peak[k] != k:
            peak[k] = peak[peak[k]]
            k = peak[k]
        return k

    for k, near in enumerate(neighbours.reshape(len(white), -1).tolist()):
        highest, *others = sorted({top(j) for j in near if j <= k} | {k})
        for other in others:
            if heights[other] - heights[k] > _VALLEY:
                found.append((mass[other], other))
            peak[other], mass[highest] = highest, mass[highest] + mass[other]
    share, other = max([*found, *((mass[k], k) for k in range(1, len(white)) if peak[k] == k)], default=(0, 0))
    return (points[other], float(share)) if _LEAST_MODE_SHARE < share < 1 - _LEAST_MODE_SHARE else None
