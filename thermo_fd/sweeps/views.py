"""Derivatives of a run as plain arrays on the whole mesh, for the analyses."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from thermo_fd.fem.space import Space
from thermo_fd.physics.scheme import PERTURBATION
from thermo_fd.sweeps.runs import Run, Solver, Values
from thermo_fd.sweeps.tape import as_function, value_of


def on_whole_mesh(space: Space, fields: np.ndarray) -> np.ndarray:
    return space.gathered(space.as_share(fields))


class Recording:
    """Numbers on a pyadjoint tape. Each derivative is one sweep of that tape."""

    def __init__(self, solver: Solver, tape: Any, controls: Mapping[str, Any], outputs: Sequence[Any]) -> None:
        self._solver, self._tape = solver, tape
        self._controls = {name: control.block_variable for name, control in controls.items()}
        self._outputs = [output.block_variable for output in outputs]
        self.values = np.array([float(output) for output in outputs])

    def tangent(self, directions: Values) -> np.ndarray:
        self._tape.reset_tlm_values()
        for name, direction in directions.items():
            local = direction[self._solver.space.numbers] if np.ndim(direction) else direction
            self._controls[name].tlm_value = as_function(self._solver, local)
        self._tape.evaluate_tlm()
        return np.array([float(output.tlm_value) for output in self._outputs])

    def gradient(self, weights: np.ndarray) -> dict[str, Any]:
        """The gradient of weights · values."""
        self._tape.reset_variables()
        for output, weight in zip(self._outputs, weights, strict=True):
            output.adj_value = float(weight)
        self._tape.evaluate_adj()
        local = {name: value_of(control.adj_value) for name, control in self._controls.items()}
        return {name: on_whole_mesh(self._solver.space, g) if np.ndim(g) else g for name, g in local.items()}


class Linearisation:
    """The map from a change in the initial state to the change in the `states`, and its transpose."""

    def __init__(self, space: Space, run: Run) -> None:
        self._space, self._run = space, run
        self.states = on_whole_mesh(space, np.array(run.values))

    def tangent(self, shift: np.ndarray) -> np.ndarray:
        return on_whole_mesh(self._space, np.array(self._run.tangent({PERTURBATION: shift[:, self._space.numbers]})))

    def adjoint(self, time_index: int, seed: np.ndarray) -> np.ndarray:
        share = self._space.as_share(seed[:, self._space.numbers])
        return self._space.gathered(self._run.adjoint({time_index: share})[PERTURBATION])
