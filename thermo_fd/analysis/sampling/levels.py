"""The coarser twins as levels: what each costs, which of them pay, and how many draws each gets."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from thermo_fd.analysis.accuracy.twins import Twins
from thermo_fd.analysis.fields.gaussian import GaussianField

# Costs are counted, not timed, so that a sweep is the same on any machine. This many make about a second.
SECOND = 5e7
# What a solve costs however small it is, and its set-up as a number of steps.
_OVERHEAD = 2e5
_STEPS_OF_SETUP = 4
# In 2D and 3D, the cost of a step grows as this power of the vertices.
_GROWTH = 1.2
_LEAST_STEPS = 8
_MOST_LEVELS = 6
# A coarser twin is tried only if it costs under this share of the last.
_WORTH_TRYING = 0.85
# A level that leaves more of the variance on the next unexplained does not see what matters.
_MOST_UNEXPLAINED = 0.2
# Enough draws on a level to fit its correction, which has three coefficients, and to see what is left over.
LEAST_DRAWS = 12


class Level(NamedTuple):
    """The twin at about h / 2^space and τ / 2^time. The case itself has zeros."""

    space: int
    time: int
    cells: int
    steps: int
    vertices: int
    cost: float

    @property
    def is_the_case(self) -> bool:
        return not (self.space or self.time)


def level_at(twins: Twins, fields: Collection[GaussianField], space: int, time: int, steps: int) -> Level | None:
    """`steps` are those of the case itself. None if there is no mesh so coarse."""
    if (twin := twins.mesh(space)) is None:
        return None
    mesh, steps = twin.mesh, math.ceil(steps * 2.0**time)
    work = len(mesh.points) ** (_GROWTH if mesh.dimension > 1 else 1) * len(twins.base.case.families.fields)
    cost = _OVERHEAD + work * (steps + _STEPS_OF_SETUP) + sum(field.work(mesh) for field in fields)
    return Level(space=space, time=time, cells=mesh.cell_count, steps=steps, vertices=len(mesh.points), cost=cost)


def ladder(twins: Twins, fields: Collection[GaussianField]) -> list[Level]:
    """From the coarsest twin that is worth trying to the case itself. The `fields` are drawn for each solve."""
    own = level_at(twins, fields, 0, 0, steps := twins.base.time_grid().steps)
    assert own is not None
    found = [own]
    while len(found) < _MOST_LEVELS:
        last = found[-1]
        space, time = (
            last.space - (twins.mesh(last.space - 1) is not None),
            last.time - (last.steps >= 2 * _LEAST_STEPS),
        )
        coarser = level_at(twins, fields, space, time, steps)
        if coarser is None or coarser.cost > _WORTH_TRYING * last.cost:
            break
        found.append(coarser)
    return found[::-1]


def allotted(levels: Sequence[Level], unexplained: Sequence[float], worth: float) -> np.ndarray:
    """The cheapest numbers of draws that are together worth so many on the case itself.

    `unexplained` has, for each level but the first, the share of its variance that the one before it does not foretell.
    """
    shares, costs = np.array([1.0, *unexplained]), np.array([level.cost for level in levels])
    counts = np.maximum(worth * np.sqrt(shares / costs) * np.sqrt(shares * costs).sum(), LEAST_DRAWS)
    return np.maximum.accumulate(np.ceil(counts - 1e-6)[::-1])[::-1].astype(int)  # each draw is also solved below


def worth_of(counts: Sequence[int] | np.ndarray, unexplained: Sequence[float]) -> float:
    return float(1 / np.sum(np.array([1.0, *unexplained]) / counts))


def cost_of(levels: Sequence[Level], counts: Sequence[int] | np.ndarray) -> float:
    return float(np.dot([level.cost for level in levels], counts))


def cheapest(levels: Sequence[Level], unexplained: Callable[[Level, Level], float], worth: float) -> list[Level]:
    """Those of the levels that reach this worth at the least cost. The last is always among them."""

    def cost(chosen: list[Level]) -> float:
        shares = list(itertools.starmap(unexplained, itertools.pairwise(chosen)))
        return cost_of(chosen, allotted(chosen, shares, worth)) if sum(shares) <= _MOST_UNEXPLAINED else math.inf

    subsets = (own for count in range(len(levels)) for own in itertools.combinations(levels[:-1], count))
    return min(([*own, levels[-1]] for own in subsets), key=cost)
