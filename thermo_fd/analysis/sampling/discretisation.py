"""The errors of the mesh and the step in a sampled mean. A field's median is uniform, and would show none of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thermo_fd.analysis.accuracy.errors import QuantityCurves, QuantityErrors, times_to_check
from thermo_fd.analysis.accuracy.parts import error_parts
from thermo_fd.analysis.accuracy.twins import Measured, Twins
from thermo_fd.analysis.sampling.sweep import SampledStatistics
from thermo_fd.errors import ComputationError
from thermo_fd.workbench import Values, Workbench

# The check takes one draw for so many solves of the sweep, and from the least to the most.
_SOLVES_FOR_A_DRAW = 24
_DRAWS = (3, 96)
# A twin is judged by the draws that it can solve, if they are this share of them.
_LEAST_SOLVED = 0.75


@dataclass(frozen=True, eq=False)
class _MeanCurves(QuantityCurves):
    """`own` has each draw's curves on the case itself, which stand in for the few that a twin cannot solve."""

    each: Sequence[QuantityCurves]
    own: np.ndarray

    def __call__(self, bench: Workbench) -> Measured:
        solved = [_curves(one, bench) for one in self.each]
        gaps = [curves - own for curves, own in zip(solved, self.own, strict=True) if curves is not None]
        if len(gaps) < _LEAST_SOLVED * len(solved):
            raise ComputationError("Too few draws can be solved on this twin.")
        return Measured(list(self.own.mean(axis=0) + np.mean(gaps, axis=0)), [])


def _curves(one: QuantityCurves, bench: Workbench) -> np.ndarray | None:
    try:
        outputs, ailments = one(bench)
    except ComputationError:
        return None
    return None if any(ailment.unstable for ailment in ailments) else np.array(outputs)


def _errors_of_the_mean(twins: Twins, draws: Sequence[Values]) -> QuantityErrors:
    case, times = twins.base.case, times_to_check(twins.base.case, draws[0])
    each = [QuantityCurves(case, values, times) for values in draws]
    solved = {one: curves for one in each if (curves := _curves(one, twins.base)) is not None}
    if not solved:
        raise ComputationError("None of the draws that were tried can be solved.")
    own = np.array(list(solved.values()))
    mean = _MeanCurves(case=case, values=draws[0], times=times, each=list(solved), own=own)
    base, scales = mean.judged(twins.base, list(own.mean(axis=0)))
    return mean.errors(base, scales, error_parts(twins, mean, base, draws[0]))


def _draw_count(found: SampledStatistics) -> int:
    return int(np.clip(found.solves / _SOLVES_FOR_A_DRAW, *_DRAWS))


def mean_errors(twins: Twins, found: SampledStatistics) -> QuantityErrors:
    name, estimate = next(iter(found.spreads.items()))
    count = min(_draw_count(found), len(estimate.draws))
    return _errors_of_the_mean(twins, [found.values_of(name, k) for k in range(count)])


def errors_near(twins: Twins, found: SampledStatistics, name: str, value: float) -> QuantityErrors:
    """For the draws that give a quantity about this value."""
    nearest = np.argsort(np.abs(found.spreads[name].draws - value))[: max(_DRAWS[0], _draw_count(found) // 4)]
    return _errors_of_the_mean(twins, [found.values_of(name, k) for k in nearest])
