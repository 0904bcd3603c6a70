"""Runs addressed by parameter name, with every sum over the ranks done."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thermo_fd.arrays.runner import Arrays
from thermo_fd.arrays.stage import Parameter, Stage
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.fem.parallel import total
from thermo_fd.model.case import Case, Time
from thermo_fd.model.checks.health import Ailment
from thermo_fd.model.checks.values import flaws
from thermo_fd.model.timing.edges import pulse_edges, separated
from thermo_fd.model.timing.timegrid import TimeGrid
from thermo_fd.physics.discretisation import Discretisation
from thermo_fd.physics.observables import AllFields, Observable, observing_stage
from thermo_fd.physics.scheme import Scheme
from thermo_fd.stepping.runners import Runners
from thermo_fd.stepping.stepper import Stepper
from thermo_fd.stepping.trajectory import Direction, Trajectory

# For each parameter, a number or an array over this rank's vertices.
Values = Mapping[str, Any]
# What to observe, and at which instants. The answer to each has those instants as its first axis.
Requests = Sequence[tuple[Observable, ArrayLike]]


class Solver:
    """Keeps each scheme and stage that was built, so that new parameter values cost no symbolic work."""

    def __init__(self, case: Case, discretisation: Discretisation) -> None:
        self.case, self.discretisation, self.space = case, discretisation, discretisation.space
        self._schemes: dict[tuple[frozenset[str], frozenset[str]], tuple[Scheme, Runners]] = {}
        self._stages: dict[tuple[Scheme, Observable], Stage] = {}

    def with_time(self, time: Time) -> Solver:
        """The solver for other time steps. It shares all that has been built."""
        other = Solver(replace(self.case, time=time), self.discretisation)
        same_step = (time.scheme, time.implicit_blocking) == (self.case.time.scheme, self.case.time.implicit_blocking)
        if same_step and pulse_edges(other.case) == pulse_edges(self.case):
            other._schemes, other._stages = self._schemes, self._stages
        return other

    def check(self, values: Values) -> list[Ailment]:
        """Raise if the values make a solve meaningless. Return what is merely not physical, such as a negative rate."""
        case = self.case
        fields = {
            n: value for n, value in values.items() if (n in case.parameters or n in case.given) and np.ndim(value)
        }
        numbers = (
            name for name, value in case.parameters.items() if name not in fields and values.get(name, value) != value
        )
        changed = [*numbers, *fields, *(leaf for leaf in case.given if leaf in values and leaf not in fields)]
        whole = {name: self.space.gathered(self.space.as_share(field)) for name, field in fields.items()}
        kernel = case.aggregation.formula if case.aggregation else None
        for formula in (*pulse_edges(case), *filter(None, [kernel])) if fields else ():
            if clash := formula.names.intersection(fields):
                raise InputError(
                    f"values: {min(clash)} sets the time of a pulse or the kernel, so it must be one number."
                )
        found = list(flaws(case, {**case.parameters, **values, **whole}, changed)) if changed else []
        for flaw in (flaw for flaw in found if flaw.fatal):
            raise InputError(f"values: with the given {', '.join(changed)}, {flaw.message}")
        return [Ailment(flaw.message, key=flaw.key) for flaw in found]

    def stepper(self, values: Values, varied: Iterable[str] = ()) -> Stepper:
        case, edges = self.case, pulse_edges(self.case)
        values = separated(case.time, edges, {**case.parameters, **values}, varied)[0]
        for leaf, arrays in self.discretisation.given.items():
            values |= {} if leaf in values else arrays
        fields = frozenset(name for name, value in values.items() if isinstance(value, np.ndarray))
        key = case.live_terms({name: values[name] for name in case.parameters}, {*varied, *fields}), fields
        if key not in self._schemes:
            self._schemes[key] = (
                Scheme(case, self.discretisation, *key),
                Runners(case.settings, self.discretisation),
            )
        scheme, runners = self._schemes[key]
        settings: Any = {symbol: _laid_out(values[name], symbol) for name, symbol in scheme.parameters.items()}
        return Stepper(case, scheme, runners, TimeGrid(case.time, edges, values), settings)

    def stage(self, scheme: Scheme, observable: Observable) -> Stage:
        if (scheme, observable) not in self._stages:
            self._stages[scheme, observable] = observing_stage(scheme, observable)
        return self._stages[scheme, observable]


def _laid_out(value: ArrayLike, parameter: Parameter) -> np.ndarray:
    return np.full(parameter.layout.extent, value, dtype=float)


class Run:
    """A solve that can be differentiated by the `varied` parameters. `ailments` has what casts doubt on it.

    Fields come as this rank's vertices, and their seeds as this rank's share. All else is the same on every rank.
    """

    def __init__(self, solver: Solver, values: Values, requests: Requests, varied: Sequence[str] = ()) -> None:
        doubts, stepper = solver.check(values), solver.stepper(values, varied)
        self._scheme, self._space, self._requests, self._varied = stepper.scheme, solver.space, requests, varied
        self._active = tuple(self._scheme.parameters[name] for name in varied)
        observed = [(solver.stage(self._scheme, what), np.atleast_1d(when).astype(float)) for what, when in requests]
        self._trajectory = Trajectory(stepper, self._scheme.start, self._scheme.step, observed, record=bool(varied))
        self.values = self._complete([outputs[0] for outputs in self._trajectory.values])
        self.ailments = [*doubts, *self._trajectory.watch.ailments()]

    def _complete(self, outputs: Arrays) -> Arrays:
        return [
            output if isinstance(observable, AllFields) else total(self._space.comm, output)
            for output, (observable, _) in zip(outputs, self._requests, strict=True)
        ]

    def _direction(self, moves: Values, names: Iterable[str]) -> Direction:
        return {
            self._scheme.parameters[name]: _laid_out(moves.get(name, 0.0), self._scheme.parameters[name])
            for name in names
        }

    def _by_name(self, shares: Arrays) -> dict[str, Any]:
        """A number for each number, and this rank's share for each field."""
        sums = total(self._space.comm, np.array([share.sum() for share in shares]))
        for name, value in zip(self._varied, sums, strict=True):
            if not np.isfinite(value):
                raise ComputationError(f"The derivative by {name} is not finite. Is every expression smooth in it?")
        return {
            name: share if name in self._scheme.fields else float(value)
            for name, share, value in zip(self._varied, shares, sums, strict=True)
        }

    def tangents(self, directions: Sequence[Values]) -> list[Arrays]:
        """For each direction, the change in `values`. A direction pays only for the parameters that it names."""
        found = self._trajectory.tangents([self._direction(moves, moves) for moves in directions])
        return [self._complete(list(lane)) for lane in zip(*found, strict=True)]

    def tangent(self, moves: Values) -> Arrays:
        return self.tangents([{name: moves.get(name, 0.0) for name in self._varied}])[0]

    def adjoint(self, seeds: Mapping[int, np.ndarray]) -> dict[str, Any]:
        return self._by_name(self._trajectory.adjoint(self._active, {k: [seed] for k, seed in seeds.items()}))

    def hessian(
        self, moves: Values, seeds: Mapping[int, np.ndarray], seed_tangents: Mapping[int, np.ndarray]
    ) -> dict[str, Any]:
        first, second = (
            {k: [given.get(k, np.zeros(self.values[k].shape))] for k in sorted({*seeds, *seed_tangents})}
            for given in (seeds, seed_tangents)
        )
        return self._by_name(self._trajectory.hessian(self._direction(moves, self._varied), first, second))
