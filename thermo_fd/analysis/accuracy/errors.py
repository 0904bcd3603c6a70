"""The discretisation errors of a case's quantities and of their gradients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from thermo_fd.analysis.accuracy.interpolation import correction_in_time
from thermo_fd.analysis.accuracy.parts import Parts, error_parts
from thermo_fd.analysis.accuracy.scales import NEGLIGIBLE, Scale, scales_of
from thermo_fd.analysis.accuracy.twins import Measured, Outputs, Twins
from thermo_fd.analysis.run import Course
from thermo_fd.model.case import Case, quantity_leaf
from thermo_fd.model.timing.timegrid import TimeGrid
from thermo_fd.workbench import Quantities, Values, Workbench

# An error is large above this share of a quantity's greatest size.
LARGE_OVERALL = 0.05
# It is large too above this share of the quantity's own value, if that is not negligible.
_LARGE_IN_VALUE = 0.1
# Errors are compared at this many even times, which is enough to draw a curve.
_SPREAD_TIMES = 120
# The starts of so many intervals are looked at too. A long log has too many for all.
_MOST_INTERVALS = 20
# A solution changes fastest just after a jump in its data, so it is read after these numbers of steps from each.
_EARLY_STEPS = np.unique(np.round(1.5 ** np.arange(20)).astype(int))
# A threshold's error is the largest within this share of its time, over which it climbs a few stairs.
_NEARBY = 0.2


class Size(NamedTuple):
    """An error's parts, each None if it was not checked."""

    space: float | None
    time: float | None
    sizes: float | None

    @property
    def known(self) -> float:
        """The sum of the parts that were checked."""
        return sum(part or 0 for part in self)

    @property
    def total(self) -> float | None:
        return None if None in self else self.known


class QuantityError(NamedTuple):
    """`own` is at the quantity's time, where it has this `value`. `worst` is at the time `when` the error is largest.

    `size` is that of the value, from its datum if it has one, and `greatest` is the greatest such size. Both that and
    `worst` are over the times that are judged, and `since` is the first of those.
    `blind` says why the twins tell nothing of its value, if they do not.
    """

    value: float
    size: float
    own: Size
    worst: Size
    when: float
    greatest: float
    since: float
    blind: str | None

    @property
    def excesses(self) -> tuple[float, float]:
        """How many times too large the error is: at the quantity's own time, and at the worst."""
        own = self.own.known / self.size if self.size > NEGLIGIBLE * self.greatest else 0.0
        return own / _LARGE_IN_VALUE, self.worst.known / self.greatest / LARGE_OVERALL if self.greatest else 0.0


class QuantityErrors(NamedTuple):
    """`unchecked` names the parts for which no twin could be run."""

    by_name: dict[str, QuantityError]
    unchecked: list[str]


class GradientErrors(NamedTuple):
    """By quantity and parameter."""

    by_name: dict[str, dict[str, float | None]]


def resolutions(case: Case) -> tuple[str, ...]:
    """The parts that its errors have."""
    return Size._fields if case.classes.per_doubling else ("space", "time")


def _has_a_threshold(case: Case, name: str) -> bool:
    """Such a quantity moves in stairs, so two runs can agree on it by chance."""
    solved = case.families.readable.union(map(quantity_leaf, case.quantities))
    nodes = (node for expression in case.expressions_of([name]) for node in expression.walk())
    return any(node.jumps and not solved.isdisjoint(node.names) for node in nodes)


def times_to_check(case: Case, values: Values | None) -> np.ndarray:
    """Time levels of the twin with longer steps, so that interpolation adds no error, and the quantities' own times."""
    grid = TimeGrid.of(replace(case, time=replace(case.time, subdivisions=case.time.subdivisions / 2)), values)
    starts = grid.restarts[:_MOST_INTERVALS]
    levels = [
        np.linspace(0, grid.steps, _SPREAD_TIMES + 1).round().astype(int),
        (starts[:, None] + _EARLY_STEPS).ravel(),
    ]
    own = list(map(case.time_of, case.quantities))
    return np.union1d(grid.times[np.minimum(np.concatenate(levels), grid.steps)], own)


@dataclass(frozen=True, eq=False)
class QuantityCurves:
    """A `Measure`: each quantity at the `times`."""

    case: Case
    values: Values | None
    times: np.ndarray

    @classmethod
    def of(cls, case: Case, values: Values | None = None) -> QuantityCurves:
        return cls(case, values, times_to_check(case, values))

    def __call__(self, bench: Workbench) -> Measured:
        grids = bench.time_grid(self.values), TimeGrid.of(self.case, self.values)
        levels, correction = correction_in_time(*grids, self.times)
        instants = np.union1d(self.times, levels)
        (observed,), ailments = bench.observe(self.values, [(Quantities(tuple(self.case.quantities)), instants)])
        plain, at_levels = (observed[instants.searchsorted(wanted), :, 0] for wanted in (self.times, levels))
        return Measured(list((plain + np.nan_to_num(correction @ at_levels, posinf=0, neginf=0)).T), ailments)

    def judged(self, bench: Workbench, curves: Outputs) -> tuple[Outputs, list[Scale]]:
        """The curves, with no number at the times that are left out, and their scales."""
        scales = scales_of(bench, self.values, self.times, curves)
        return [np.where(scale.judged, curve, np.nan) for curve, scale in zip(curves, scales, strict=True)], scales

    def _error(self, name: str, curve: np.ndarray, scale: Scale, parts: Sequence[np.ndarray | None]) -> QuantityError:
        own = int(self.times.searchsorted(self.case.time_of(name)))
        total = sum((part for part in parts if part is not None), np.zeros(len(curve)))
        worst = int(np.where(np.isfinite(total) & scale.judged, total, -1).argmax())
        blind = "is zero at all times, though the fields that it reads are not zero elsewhere" if scale.silent else None
        if not np.isfinite(total[own]):
            blind = "is undefined at its own time, in the run or in those that it is compared with"

        typical, share = own, 1.0
        if _has_a_threshold(self.case, name) and not blind:
            near = np.abs(self.times - self.times[own]) <= _NEARBY * self.times[own]
            typical = int(np.where(near & np.isfinite(total), total, -1).argmax())
        elif self.case.quantities[name].is_peak and not blind:
            # An earlier summit may be the true peak, if its error bar reaches higher.
            reach = np.where(np.isfinite(total), total + (curve - curve[own]), -np.inf)
            typical = int(reach.argmax()) if reach.max() > total[own] else own
            share = reach[typical] / total[typical] if typical != own else 1.0

        def size(at: int, share: float = 1.0) -> Size:
            known = not scale.silent and np.isfinite(total[at])
            return Size(*(float(share * part[at]) if known and part is not None else None for part in parts))

        return QuantityError(
            value=float(curve[own]),
            size=float(scale.sizes[own]),
            own=size(typical, share),
            worst=size(worst),
            when=float(self.times[worst]),
            greatest=scale.greatest,
            since=float(self.times[scale.judged][0]),
            blind=blind,
        )

    def errors(self, curves: Outputs, scales: Sequence[Scale], parts: Parts) -> QuantityErrors:
        found = {
            name: self._error(name, curves[k], scales[k], [part[k] if part else None for part in parts])
            for k, name in enumerate(self.case.quantities)
        }
        return QuantityErrors(found, [name for name in resolutions(self.case) if getattr(parts, name) is None])


def _errors_of(twins: Twins, curves: QuantityCurves, outputs: Outputs) -> QuantityErrors:
    base, scales = curves.judged(twins.base, outputs)
    measure = cache(curves)
    errors = curves.errors(base, scales, error_parts(twins, measure, base, curves.values))
    if all(max(error.excesses) <= 1 or _has_a_threshold(curves.case, name) for name, error in errors.by_name.items()):
        return errors
    # The coarsest twins overstate an error that they do not resolve, so a large one is measured again.
    return curves.errors(base, scales, error_parts(twins, measure, base, curves.values, sharp=("space", "time")))


def quantity_errors(twins: Twins, values: Values | None = None) -> QuantityErrors:
    curves = QuantityCurves.of(twins.base.case, values)
    return _errors_of(twins, curves, curves(twins.base).outputs)


def errors_of_a_run(twins: Twins, course: Course) -> QuantityErrors:
    curves = QuantityCurves.of(case := twins.base.case)
    return _errors_of(twins, curves, [course.curve(case, name, curves.times) for name in case.quantities])


def gradient_errors(
    twins: Twins, parameters: Sequence[str], gradients: Mapping[str, Mapping[str, float]]
) -> GradientErrors:
    """Each quantity's gradient is one output. It is scaled by the parameters, so that its entries are comparable."""
    case = twins.base.case
    scales = np.array([abs(case.parameters[name]) or 1e-100 for name in parameters])

    names, times = list(case.quantities), np.array(list(map(case.time_of, case.quantities)))

    def measure(bench: Workbench) -> Measured:
        levels, correction = correction_in_time(bench.time_grid(), twins.base.time_grid(), times)
        instants = np.union1d(times, levels)
        weights = np.zeros((len(names), len(instants), len(names)))
        for k, row in enumerate(correction.toarray()):
            weights[k, instants.searchsorted(levels), k] = row
            weights[k, instants.searchsorted(times[k]), k] += 1
        requests = [(Quantities(tuple(names)), instants)]
        recording = bench.record(None, parameters, requests, sparse.csr_array(weights.reshape(len(names), -1)))
        slopes = (recording.gradient(np.array([other == name for other in names])) for name in gradients)
        return Measured([np.array(list(row.values())) * scales for row in slopes], recording.ailments)

    own = [np.array(list(row.values())) * scales for row in gradients.values()]
    # A derivative is less smooth in time than its quantity, and longer steps often agree on it by chance.
    parts = error_parts(twins, measure, own, varied=parameters, sharp=("time",))
    totals = map(parts.total, range(len(gradients)))
    rows = ([None] * len(scales) if total is None else (total / scales).tolist() for total in totals)
    return GradientErrors(
        {name: dict(zip(parameters, row, strict=True)) for name, row in zip(gradients, rows, strict=True)}
    )
