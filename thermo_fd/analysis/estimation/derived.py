"""Numbers that follow from the estimates, such as Kd, with the range that the data allow them."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from thermo_fd.analysis.estimation.campaign.blocks import triangular
from thermo_fd.analysis.estimation.experiment import Experiment
from thermo_fd.analysis.estimation.intervals import (
    FARTHEST,
    LONGEST_FIRST_STEP,
    PROFILE_WITHIN,
    QUADRATIC_WITHIN,
    Curvature,
    Interval,
    Problem,
)
from thermo_fd.analysis.estimation.variables import Variable, name_for
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.model.case import Case
from thermo_fd.model.formulas.expressions import Expression

# For central differences, in the scaled variables.
_NUDGE = 1e-5
# A formula of one variable need not be monotonic, so it is read at this many points of that variable's interval.
_POINTS_ALONG = 201
# Each step towards an end costs a solve and a Jacobian.
_MOST_STEPS = 30
# A step is taken back if the root of the misfit's rise is then this many times that which ends an interval.
_OVERSHOT = 2.5
# A bound sets an end if the end would move by this share with wider bounds.
_HELD_BY_A_BOUND = 0.1


@dataclass(frozen=True, eq=False)
class Derived:
    """A definition as a function of z. If it differs between experiments, `number` says whose it is."""

    definition: str
    experiment: str | None
    number: int | None
    expression: Expression
    constants: Mapping[str, float]
    variables: Sequence[Variable]

    @property
    def name(self) -> str:
        return name_for(self.definition, self.experiment)

    @property
    def entries(self) -> list[int]:
        return [variable.entries.start for variable in self.variables]

    def of_values(self, values: np.ndarray) -> np.ndarray:
        """From the unknowns themselves, which lie along the last axis."""
        given = {variable.parameter: values[..., variable.entries.start] for variable in self.variables}
        return self.expression.evaluate({**self.constants, **given}) + np.zeros(values.shape[:-1])

    def __call__(self, z: np.ndarray) -> np.ndarray:
        given = {variable.parameter: variable.value(z)[..., 0] for variable in self.variables}
        return self.expression.evaluate({**self.constants, **given}) + np.zeros(z.shape[:-1])

    def gradient(self, z: np.ndarray) -> np.ndarray:
        found, moves = np.zeros(len(z)), _NUDGE * (np.arange(len(z)) == np.array(self.entries, dtype=int)[:, None])
        with np.errstate(invalid="ignore"):
            found[self.entries] = (self(z + moves) - self(z - moves)) / (2 * _NUDGE)
        return found


def derived_of(
    case: Case, experiments: Sequence[Experiment], variables: Sequence[Variable], z: np.ndarray
) -> list[Derived]:
    """One for all the experiments if it is the same in all, and else one for each that has what it needs."""
    unknowns, named, found = case.settings.estimate.unknowns, {variable.name: variable for variable in variables}, []
    for definition in case.settings.estimate.derived:
        each = []
        for number, experiment in enumerate(experiments):
            expression, own = experiment.case.vocabulary.definitions[definition], experiment.name
            names = [name_for(n, own if unknowns[n].each else None) for n in unknowns if n in expression.names]
            if all(name in named for name in names):
                used = [named[name] for name in names]
                constants = {name: experiment.case.parameters[name] for name in expression.names}
                each.append(
                    Derived(
                        definition=definition,
                        experiment=own,
                        number=number,
                        expression=expression,
                        constants=constants,
                        variables=used,
                    )
                )
        alike = len({(*derived.entries, repr(derived(z))) for derived in each}) == 1
        if alike and all(variable.experiment is None for variable in each[0].variables):
            each = [replace(each[0], experiment=None, number=None)]
        found += each
    return found


class Limit(NamedTuple):
    """One end of a derived number's interval. It is not `settled` if the search for it gave up."""

    value: float
    limited: bool
    profiled: bool
    settled: bool = True


class Range(NamedTuple):
    lower: Limit
    upper: Limit


def _along_one(derived: Derived, z: np.ndarray, interval: Interval) -> Range:
    """A function of one variable takes its interval from that variable's."""
    (variable,), ends = derived.variables, (interval.lower, interval.upper)
    middle = z[variable.entries.start]
    nodes = np.linspace(max(ends[0].z, middle - FARTHEST), min(ends[1].z, middle + FARTHEST), _POINTS_ALONG)

    def at(nodes: np.ndarray) -> np.ndarray:
        return derived(np.broadcast_to(nodes[:, None], (len(nodes), variable.entries.stop)))

    values, limits = at(nodes), []
    for sign in (-1, 1):
        top = int(np.argmax(np.where(np.isnan(values), -np.inf, sign * values)))
        before, after = nodes.take([top - 1, top + 1], mode="clip")
        extreme, closer = values[top], at(np.linspace(before, after, _POINTS_ALONG**2))
        if (sign * (closer - extreme) > np.nanmax(values) - np.nanmin(values)).any():  # it has a pole there
            limits.append(Limit(sign * math.inf, False, True))
            continue
        open_ends = [
            end for end, value in zip(ends, values[[0, -1]], strict=True) if value == extreme and not end.limited
        ]
        value = sign * math.inf if any(math.isinf(end.z) for end in open_ends) else extreme
        limits.append(Limit(value, not open_ends, any(end.profiled for end in ends)))
    return Range(*limits)


class Ranges:
    """The least and the greatest value of a number over all the points whose misfit is within an interval's.

    That is its profile interval. The problem's points have the `columns` of `z`.
    """

    def __init__(self, problem: Problem, z: np.ndarray, curvature: Curvature, columns: np.ndarray) -> None:
        self._problem, self._whole_z, self._curvature, self._columns = problem, z, curvature, columns
        self._z = z[columns]

    def _whole(self, point: np.ndarray) -> np.ndarray:
        z = self._whole_z.copy()
        z[self._columns] = point
        return z

    def _rise(self, point: np.ndarray, target: float) -> float:
        try:
            residual = self._problem.residuals(point)
        except (ComputationError, InputError):
            return math.inf
        return math.sqrt(max(0.0, residual @ residual - self._curvature.ssr)) / target

    def _linear_model(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, blocks = self._problem.residuals(point), self._problem.blocks(point)
        factor = triangular(np.column_stack([blocks.condensed(residual), blocks.short(residual)]))
        return factor[:, :-1], factor[:, -1]

    def _furthest(
        self,
        derived: Derived,
        sign: int,
        target: float,
        point: np.ndarray,
        model: tuple[np.ndarray, ...],
        box: np.ndarray,
    ) -> np.ndarray:
        """As far as the linear model about `point` allows. It needs no solve."""
        matrix, residual = model[0] / target, model[1] / target
        units, room = 1 / np.maximum(np.linalg.norm(matrix, axis=0), 1), 1 + self._curvature.ssr / target**2
        matrix = matrix * units

        def slope(x: np.ndarray) -> np.ndarray:
            return np.nan_to_num(derived.gradient(self._whole(point + units * x))[self._columns]) * units

        start = np.zeros(len(point))
        scale, here = -sign * (float(np.linalg.norm(slope(start))) or 1.0), float(derived(self._whole(point)))
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            found = minimize(
                lambda x: np.nan_to_num((derived(self._whole(point + units * x)) - here) / scale, nan=1e30),
                start,
                jac=lambda x: slope(x) / scale,
                method="SLSQP",
                bounds=((box - point) / units).T,
                constraints={
                    "type": "ineq",
                    "fun": lambda x: room - np.sum((residual + matrix @ x) ** 2),
                    "jac": lambda x: -2 * (residual + matrix @ x) @ matrix,
                },
                options={"maxiter": 200},
            )
        return np.clip(point + units * np.nan_to_num(found.x), *box)

    def _limit(self, derived: Derived, sign: int, target: float, known: list[np.ndarray], quadratic: bool) -> Limit:
        """Steps from the furthest point that is `known` to be allowed, each to the end of its own linear model."""

        def height(point: np.ndarray) -> float:
            return float(np.nan_to_num(sign * derived(self._whole(point)), nan=-np.inf))

        bounds, base = np.array(self._problem.bounds), height(self._z)
        point = best = self._z if quadratic else max([self._z, *known], key=height)
        rise, radius, model = self._rise(point, target), FARTHEST if quadratic else LONGEST_FIRST_STEP, None
        if not rise < _OVERSHOT:
            point, best, rise = self._z, self._z, 0.0
        for step in range(_MOST_STEPS):
            model = model or self._linear_model(point)
            box = np.clip(point + radius * np.array([[-1], [1]]), *bounds)
            trial = self._furthest(derived, sign, target, point, model, box)
            scale = min(abs(height(point) - base), max(abs(height(point)), 1e-3 * abs(base)))
            if rise < 1 + PROFILE_WITHIN and abs(height(trial) - height(point)) <= PROFILE_WITHIN * scale * min(
                1, radius
            ):
                return self._ending(derived, sign, target, point, model)
            found = self._rise(trial, target)
            if quadratic and not step and abs(found - 1) < QUADRATIC_WITHIN:
                wider = self._furthest(derived, sign, target, point, model, box + [[-1], [1]])
                return Limit(sign * height(trial), not _moved(height(trial), height(wider), base), False)
            length = float(np.abs(trial - point).max())
            if found > max(_OVERSHOT if rise < 1 + PROFILE_WITHIN else 0, rise if rise > 1 + PROFILE_WITHIN else 0):
                radius = min(length / 3, LONGEST_FIRST_STEP)
                continue
            radius = max(radius, 2 * length) if found < 1 + QUADRATIC_WITHIN else radius
            point, rise, model = trial, found, None
            best = max(best, point, key=height) if rise < 1 + PROFILE_WITHIN else best
            if np.abs(best - self._z).max() >= FARTHEST:
                return Limit(sign * math.inf, False, True)
        return Limit(value=sign * height(best), limited=True, profiled=True, settled=False)

    def _ending(
        self, derived: Derived, sign: int, target: float, point: np.ndarray, model: tuple[np.ndarray, ...]
    ) -> Limit:
        box = point + np.array([[-1], [1]])
        held, free = (
            float(derived(self._whole(self._furthest(derived, sign, target, point, model, within))))
            for within in (np.clip(box, *self._problem.bounds), box)
        )
        value = float(derived(self._whole(point)))
        return Limit(value, not _moved(held, free, float(derived(self._whole_z))), True)

    def of(self, derived: Derived, factor: float, intervals: Mapping[int, Interval | None]) -> Range | None:
        """`factor` is its number of standard errors. `intervals` has those of its variables, by their entry."""
        own, target = [intervals[entry] for entry in derived.entries], factor * self._curvature.deviation
        if not (math.isfinite(target) and all(own) and np.isfinite(value := float(derived(self._whole_z)))):
            return None
        if not own or not target:
            return Range(*[Limit(value, True, False)] * 2)
        if len(own) == 1 and own[0]:
            return _along_one(derived, self._whole_z, own[0])
        ends = [end for interval in own if interval for end in (interval.lower, interval.upper)]
        known = [
            np.clip(
                end.point[self._columns] if len(end.point) > len(self._columns) else end.point, *self._problem.bounds
            )
            for end in ends
        ]
        quadratic = not any(end.profiled for end in ends)
        return Range(*(self._limit(derived, sign, target, known, quadratic) for sign in (-1, 1)))


def _moved(end: float, wider: float, base: float) -> bool:
    return abs(wider - end) > _HELD_BY_A_BOUND * min(abs(end - base), abs(end) or math.inf)
