"""Whether the Gaussian is near the posterior. Its draws are solved, and weighted by the ratio of the two densities."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from thermo_fd.analysis.inversion.spread.laplace import Crew, Laplace
from thermo_fd.analysis.posterior.weights import effective_size
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.model.case import Case
from thermo_fd.progress import counting, track
from thermo_fd.workbench import Values, Workbench, quantity_request

# In deviations. A mean or a deviation that is further off than this misleads.
MISLEADING = 0.15
# If the weighted draws are worth a smaller share of their number, they cannot even show how far off the Gaussian is.
LEAST_SHARE = 0.3
_FIRST_DRAWS = 32
_MOST_DRAWS = 1024
# Draws are added until a shift is known to this many deviations.
_WANTED_ERROR = 0.02
# Or until they are worth under this share of their number, which more of them would not mend.
_HOPELESS_SHARE = 0.12
# In vertices × fields × steps, for all the draws. It is about half a minute.
_MOST_WORK = 2e8
# Enough vertices to stand for the whole of a field.
_WATCHED = 256


class Shift(NamedTuple):
    """What the weights do to the means and to the deviations of some outputs, with standard errors, in deviations."""

    mean: np.ndarray
    mean_error: np.ndarray
    std: np.ndarray
    std_error: np.ndarray


class Check(NamedTuple):
    """A draw that cannot be solved has no weight. `off` is how far each unknown's mean or deviation is off."""

    log_weights: np.ndarray
    share: float
    off: dict[str, float]

    @property
    def holds(self) -> bool:
        return self.share >= LEAST_SHARE and max(self.off.values()) <= MISLEADING


def seed_of(seed: int, draw: int) -> list[int]:
    return [seed, 1, draw]


def _difference(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean less the plain one. They share their draws, so its error is far less than that of either."""
    weighted, plain = weights @ values, values.mean(axis=0)
    influences = weights[:, None] * (values - weighted) - (values - plain) / len(values)
    return weighted - plain, np.linalg.norm(influences, axis=0)


def shift_of(values: np.ndarray, log_weights: np.ndarray) -> Shift:
    """`values` is over (draw, output). An output that only rounding moves has no shift."""
    spread, weights = values.std(axis=0), special.softmax(log_weights)
    scaled = (values - values.mean(axis=0)) / np.where(spread > 1e-9 * np.abs(values).max(axis=0), spread, np.inf)
    (mean, mean_error), (square, square_error) = _difference(scaled, weights), _difference(scaled**2, weights)
    std = np.sqrt(np.maximum(1 + square - mean**2, 0)) - 1
    return Shift(mean=mean, mean_error=mean_error, std=std, std_error=square_error / 2)


def _off(values: np.ndarray, log_weights: np.ndarray) -> float:
    """The root mean square over the outputs, less what chance adds to it."""
    if not np.isfinite(log_weights).any():
        return np.inf
    found = shift_of(values, log_weights)
    squares = np.mean(found.mean**2 - found.mean_error**2), np.mean(found.std**2 - found.std_error**2)
    return float(np.sqrt(max(0, *squares)))


def watched(laplace: Laplace, most: int) -> dict[str, np.ndarray]:
    """For each unknown, some entries of the search's vector."""
    rng = np.random.default_rng(0)
    return {v.name: v.entries.start + rng.permutation(v.size)[:most] for v in laplace.problem.unknowns.variables}


def _weighed(laplace: Laplace, task: tuple[Sequence[int], np.ndarray]) -> np.ndarray:
    """The logarithm of a draw's weight, and then these entries of the draw."""
    step = laplace.step(task[0])
    try:
        log_weight = -laplace.excess(step)
    except (ComputationError, InputError):
        log_weight = -np.inf
    return np.append(log_weight, step[task[1]])


def _affordable(laplace: Laplace) -> int:
    cases = [experiment.case for experiment in laplace.problem.misfit.experiments]
    work = sum(len(c.mesh.points) * len(c.families.fields) * c.time.end / c.time.step for c in cases)
    return int(np.clip(_MOST_WORK / work, 2 * _FIRST_DRAWS, _MOST_DRAWS))


def check(case: Case, laplace: Laplace, crew: Crew) -> Check:
    entries, most, seed = watched(laplace, _WATCHED), _affordable(laplace), case.settings.estimate.seed
    which = np.concatenate(list(entries.values()))
    found = np.zeros((0, 1 + len(which)))
    with counting("Solves that check the Gaussian") as show:
        while len(found) < most:
            tasks = [(seed_of(seed, len(found) + k), which) for k in range(_FIRST_DRAWS)]
            found = np.vstack([found, crew(_weighed, tasks, ("check", seed, len(found)))])
            show(len(found))
            share = effective_size(found[:, 0]) / len(found)
            if share < _HOPELESS_SHARE or (1 / share - 1) / len(found) < _WANTED_ERROR**2:
                break
    columns = np.split(found[:, 1:], np.cumsum([len(own) for own in entries.values()])[:-1], axis=1)
    return Check(found[:, 0], share, {name: _off(own, found[:, 0]) for name, own in zip(entries, columns, strict=True)})


def predictions_at(bench: Workbench, medians: Values, seed: int, count: int) -> np.ndarray:
    """The quantities at the first draws of a check, over (draw, quantity). Not a number where the solve fails."""
    case, names = bench.case, list(bench.case.quantities)
    assert case.settings.uq.joint is not None
    requests, picks = quantity_request(names, list(map(case.time_of, names)))
    found = np.full((count, len(names)), np.nan)
    for k in track(range(count), "Solves that check the Gaussian"):
        with contextlib.suppress(ComputationError, InputError):
            values = {**medians, **case.settings.uq.joint.draw(seed_of(seed, k))}
            found[k] = bench.observe(values, requests).arrays[0].ravel()[picks]
    return found
