"""The errors of the mesh and the step in a sampled mean. A field's median is uniform, and would show none of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from thermo_fd.analysis.accuracy.errors import QuantityCurves, QuantityErrors, times_to_check
from thermo_fd.analysis.accuracy.parts import Parts, error_parts
from thermo_fd.analysis.accuracy.richardson import ROUGH_ORDER, SAFETY, remainder
from thermo_fd.analysis.accuracy.twins import Measured, Twins
from thermo_fd.analysis.sampling.sweep import SampledStatistics
from thermo_fd.analysis.uncertainty.sampling import band_times
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.workbench import Values, Workbench

# The check takes one draw for so many solves of the sweep, and from the least to the most.
_SOLVES_FOR_A_DRAW = 24
_DRAWS = (3, 96)
# A twin is judged by the draws that it can solve, if they are this share of them.
_LEAST_SOLVED = 0.75
# A gap of this many standard errors shows its order.
_CLEAR_GAP = 8


@dataclass(frozen=True, eq=False)
class _MeanCurves(QuantityCurves):
    """`own` has each draw's curves on the case itself, over (draw, quantity, time)."""

    each: Sequence[QuantityCurves]
    own: np.ndarray
    _gaps: dict[Workbench, np.ndarray] = field(default_factory=dict)

    def gaps(self, bench: Workbench) -> np.ndarray:
        """From the case to a twin, for the draws that the twin can solve."""
        if bench not in self._gaps:
            pairs = zip((_curves(one, bench) for one in self.each), self.own, strict=True)
            self._gaps[bench] = np.array([curves - own for curves, own in pairs if curves is not None])
        if len(self._gaps[bench]) < _LEAST_SOLVED * len(self.each):
            raise ComputationError("Too few draws can be solved on this twin.")
        return self._gaps[bench]

    def __call__(self, bench: Workbench) -> Measured:
        return Measured(list(self.own.mean(axis=0) + self.gaps(bench).mean(axis=0)), [])


def _steadied(twins: Twins, mean: _MeanCurves, parts: Parts) -> Parts:
    """Where the gap to the coarser mesh is lost in the scatter of the draws, so is its order. It is then taken as 1."""
    if parts.space is None or (coarser := twins.mesh(-1)) is None:
        return parts
    compared = twins.for_errors(mean.values)
    if compared.integration:  # its data have a part of their own, which must stay
        return parts
    try:
        gaps = mean.gaps(compared.at(-1, 0))
    except (ComputationError, InputError):
        return parts
    size, scatter = np.abs(gaps.mean(axis=0)), gaps.std(axis=0) / max(len(gaps) - 1, 1) ** 0.5
    first_order = remainder(np.hypot(SAFETY * size, scatter), ROUGH_ORDER, coarser.ratio)
    return parts._replace(space=list(np.where(size < _CLEAR_GAP * scatter, first_order, parts.space)))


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
    return mean.errors(base, scales, _steadied(twins, mean, error_parts(twins, mean, base, draws[0])))


def _draw_count(found: SampledStatistics) -> int:
    return int(np.clip(found.solves / _SOLVES_FOR_A_DRAW, *_DRAWS))


def mean_errors(twins: Twins, found: SampledStatistics) -> QuantityErrors:
    name, estimate = next(iter(found.spreads.items()))
    count = min(_draw_count(found), len(estimate.draws))
    errors = _errors_of_the_mean(twins, [found.values_of(name, k) for k in range(count)])
    # So few draws give the errors well, as each is its own twin. The size of the mean is better known from all.
    scaled = {}
    for (name, error), curve in zip(errors.by_name.items(), found.curves, strict=True):
        mean, times = found.spreads[name].mean, band_times(twins.base.case)
        greatest = float(np.abs(curve.mean[times >= error.since]).max(initial=abs(mean)))
        has_a_datum = error.size != abs(error.value)
        scaled[name] = (
            error._replace(value=mean) if has_a_datum else error._replace(value=mean, size=abs(mean), greatest=greatest)
        )
    return errors._replace(by_name=scaled)


def errors_near(twins: Twins, found: SampledStatistics, name: str, value: float) -> QuantityErrors:
    """For the draws that give a quantity about this value."""
    nearest = np.argsort(np.abs(found.spreads[name].draws - value))[: max(_DRAWS[0], _draw_count(found) // 2)]
    return _errors_of_the_mean(twins, [found.values_of(name, k) for k in nearest])
