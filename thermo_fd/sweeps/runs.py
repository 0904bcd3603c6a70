"""Runs addressed by parameter name, with every sum over the ranks done."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from thermo_fd.arrays.stage import Parameter, Stage
from thermo_fd.errors import ComputationError
from thermo_fd.fem.parallel import total
from thermo_fd.model.timegrid import TimeGrid
from thermo_fd.physics.discretisation import Discretisation
from thermo_fd.physics.readings import Reading, State, reading_stage
from thermo_fd.physics.scheme import Scheme
from thermo_fd.sweeps.stepper import Arrays, Stepper
from thermo_fd.sweeps.trajectory import Trajectory

# A number, or an array over this rank's vertices.
Values = Mapping[str, Any]
Requests = Sequence[tuple[Reading, float]]


class Solver:
    """Keeps each scheme and reading that was built, so that new parameter values cost no symbolic work."""

    def __init__(self, discretisation: Discretisation) -> None:
        self.discretisation, self.space = discretisation, discretisation.space
        self._schemes: dict[tuple[frozenset[str], frozenset[str]], Scheme] = {}
        self._stages: dict[tuple[Scheme, Reading], Stage] = {}

    def stepper(self, values: Values, varied: Iterable[str] = ()) -> Stepper:
        case = self.discretisation.case
        values = {**case.parameters, **values}
        fields = frozenset(name for name, value in values.items() if np.ndim(value))
        key = case.live_terms({name: values[name] for name in case.parameters}, {*varied, *fields}), fields
        if key not in self._schemes:
            self._schemes[key] = Scheme(self.discretisation, *key)
        scheme = self._schemes[key]
        settings: Any = {symbol: _laid_out(values[name], symbol) for name, symbol in scheme.parameters.items()}
        return Stepper(scheme, TimeGrid(case.time, self.discretisation.edges, values), settings)

    def stage(self, scheme: Scheme, reading: Reading) -> Stage:
        if (scheme, reading) not in self._stages:
            self._stages[scheme, reading] = reading_stage(scheme, reading)
        return self._stages[scheme, reading]


def _laid_out(value: Any, parameter: Parameter) -> np.ndarray:
    return np.full(parameter.layout.extent, value, dtype=float)


class Run:
    """A solve that can be differentiated by the `varied` parameters.

    A state comes as this rank's vertices, and its seed as this rank's share. All else is the same on every rank.
    """

    def __init__(self, solver: Solver, values: Values, requests: Requests, varied: Sequence[str] = ()) -> None:
        stepper = solver.stepper(values, varied)
        self._scheme, self._space, self._requests, self._varied = stepper.scheme, solver.space, requests, varied
        self._active = tuple(self._scheme.parameters[name] for name in varied)
        readings = [(solver.stage(self._scheme, reading), instant) for reading, instant in requests]
        self._trajectory = Trajectory(stepper, self._scheme.start, self._scheme.step, readings, record=bool(varied))
        self.values = self._complete(self._trajectory.values)

    def _complete(self, outputs: list[Arrays]) -> Arrays:
        return [
            output if isinstance(reading, State) else total(self._space.comm, output)
            for (output,), (reading, _) in zip(outputs, self._requests, strict=True)
        ]

    def _directions(self, directions: Values) -> dict[Parameter, np.ndarray]:
        pairs = zip(self._varied, self._active, strict=True)
        return {symbol: _laid_out(directions.get(name, 0.0), symbol) for name, symbol in pairs}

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

    def tangent(self, directions: Values) -> Arrays:
        return self._complete(self._trajectory.tangent(self._directions(directions)))

    def adjoint(self, seeds: Mapping[int, np.ndarray]) -> dict[str, Any]:
        return self._by_name(self._trajectory.adjoint(self._active, {k: [seed] for k, seed in seeds.items()}))

    def hessian(
        self, directions: Values, seeds: Mapping[int, np.ndarray], seed_tangents: Mapping[int, np.ndarray]
    ) -> dict[str, Any]:
        first, second = (
            {k: [given.get(k, np.zeros(self.values[k].shape))] for k in sorted({*seeds, *seed_tangents})}
            for given in (seeds, seed_tangents)
        )
        return self._by_name(self._trajectory.hessian(self._directions(directions), first, second))
