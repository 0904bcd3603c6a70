"""The discretisation errors of a case's quantities and of their gradients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from thermo_fd.analysis.accuracy.parts import Parts, error_parts
from thermo_fd.analysis.accuracy.twins import Measured, Outputs, Twins
from thermo_fd.model.case import Case
from thermo_fd.model.timegrid import TimeGrid
from thermo_fd.workbench import Quantities, Values, Workbench

_SPREAD_TIMES, _MOST_INTERVALS = 120, 20
# A solution changes fastest just after a jump in its data, so it is read after these numbers of steps from each.
_EARLY_STEPS = np.unique(np.round(1.5 ** np.arange(20)).astype(int))


class Size(NamedTuple):
    """An error's parts, each None if it was not checked."""

    space: float | None
    time: float | None

    @property
    def total(self) -> float | None:
        return None if self == (None, None) else (self.space or 0) + (self.time or 0)


class QuantityError(NamedTuple):
    """`own` is at the quantity's time, where it has this `value`. `worst` is at the time `when` the error is largest.

    `greatest` is the quantity's own greatest size over the run.
    """

    value: float
    own: Size
    worst: Size
    when: float
    greatest: float

    @property
    def share(self) -> float:
        return (self.worst.total or 0) / self.greatest if self.greatest else 0.0


class QuantityErrors(NamedTuple):
    by_name: dict[str, QuantityError]


class GradientErrors(NamedTuple):
    """By quantity and parameter."""

    by_name: dict[str, dict[str, float | None]]


def times_to_check(case: Case, values: Values | None) -> np.ndarray:
    """Time levels of the twin with longer steps, so that interpolation adds no error of its own."""
    grid = TimeGrid.of(replace(case, time=replace(case.time, subdivisions=case.time.subdivisions / 2)), values)
    starts = grid.times.searchsorted([interval.start for interval in grid.intervals[:_MOST_INTERVALS]])
    levels = [
        np.linspace(0, grid.steps, _SPREAD_TIMES + 1).round().astype(int),
        (starts[:, None] + _EARLY_STEPS).ravel(),
    ]
    return grid.times[np.unique(np.minimum(np.concatenate(levels), grid.steps))]


@dataclass(frozen=True, eq=False)
class QuantityCurves:
    """A `Measure`: each quantity at the `times`, and then at its own time."""

    case: Case
    values: Values | None
    times: np.ndarray

    @classmethod
    def of(cls, case: Case, values: Values | None = None) -> QuantityCurves:
        return cls(case, values, times_to_check(case, values))

    def __call__(self, bench: Workbench) -> Measured:
        names, count = tuple(self.case.quantities), len(self.times)
        instants = np.concatenate([self.times, list(map(self.case.time_of, names))])
        (found,), ailments = bench.observe(self.values, [(Quantities(names), instants)])
        return Measured([np.append(found[:count, k, 0], found[count + k, k, 0]) for k in range(len(names))], ailments)

    def from_series(self, times: np.ndarray, series: np.ndarray) -> Outputs:
        """The same outputs, from a run that was followed at every step."""
        pairs = zip(self.case.quantities, series.T, strict=True)
        return [np.interp([*self.times, self.case.time_of(name)], times, column) for name, column in pairs]

    def errors(self, base: Outputs, parts: Parts) -> QuantityErrors:
        found = {}
        for k, name in enumerate(self.case.quantities):
            total, instants = parts.total(k), [*self.times, self.case.time_of(name)]
            worst = 0 if total is None else int(np.nan_to_num(total, posinf=0).argmax())
            own, most = (Size(*(None if part is None else float(part[k][at]) for part in parts)) for at in (-1, worst))
            greatest = float(np.abs(np.nan_to_num(base[k], posinf=0, neginf=0)).max())
            found[name] = QuantityError(float(base[k][-1]), own, most, float(instants[worst]), greatest)
        return QuantityErrors(found)


def quantity_errors(twins: Twins, values: Values | None = None) -> QuantityErrors:
    curves = QuantityCurves.of(twins.base.case, values)
    base = curves(twins.base).outputs
    return curves.errors(base, error_parts(twins, curves, base, values))


def errors_of_a_run(twins: Twins, times: np.ndarray, series: np.ndarray) -> QuantityErrors:
    curves = QuantityCurves.of(twins.base.case)
    base = curves.from_series(times, series)
    return curves.errors(base, error_parts(twins, curves, base))


def gradient_errors(
    twins: Twins, parameters: Sequence[str], gradients: Mapping[str, Mapping[str, float]]
) -> GradientErrors:
    """Each quantity's gradient is one output. It is scaled by the parameters, so that its entries are comparable."""
    case = twins.base.case
    scales = np.array([abs(case.parameters[name]) or 1e-100 for name in parameters])

    def measure(bench: Workbench) -> Measured:
        recording = bench.record_quantities(None, parameters)
        slopes = (recording.gradient(np.array([other == name for other in case.quantities])) for name in gradients)
        return Measured([np.array(list(row.values())) * scales for row in slopes], recording.ailments)

    parts = error_parts(twins, measure, [np.array(list(row.values())) * scales for row in gradients.values()])
    totals = map(parts.total, range(len(gradients)))
    rows = ([None] * len(scales) if total is None else (total / scales).tolist() for total in totals)
    return GradientErrors(
        {name: dict(zip(parameters, row, strict=True)) for name, row in zip(gradients, rows, strict=True)}
    )
