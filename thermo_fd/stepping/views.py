"""Derivatives of a run as plain arrays on the whole mesh, for the analyses."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from thermo_fd.fem.exchange.bridge import Function
from thermo_fd.fem.space import Space
from thermo_fd.physics.scheme import PERTURBATION
from thermo_fd.stepping.runs import Run, Solver, Values
from thermo_fd.stepping.tape import NumbersBlock, Tape

# The most directions that one tangent sweep carries. Its compiled code and its memory grow with their number.
_MOST_LANES = 8


def on_whole_mesh(space: Space, fields: np.ndarray) -> np.ndarray:
    return space.gathered(space.as_share(fields))


class Recording:
    """Numbers on a pyadjoint tape, with their derivatives."""

    def __init__(self, solver: Solver, tape: Tape, controls: Mapping[str, Function], block: NumbersBlock) -> None:
        self._solver, self._tape, self._block = solver, tape, block
        self._controls = {name: control.block_variable for name, control in controls.items()}
        self._outputs = [output.block_variable for output in block.results]
        self.values, self.ailments = np.array([float(output) for output in block.results]), block.run.ailments

    def jacobian(self, directions: Sequence[Values]) -> np.ndarray:
        """One column per direction. pyadjoint carries one at a time, so the block is asked for them together."""
        numbers, columns = self._solver.space.numbers, list[np.ndarray]()
        local = [{name: move[numbers] if np.ndim(move) else move for name, move in d.items()} for d in directions]
        for first in range(0, len(local), _MOST_LANES):
            columns += map(self._block.combined, self._block.run.tangents(local[first : first + _MOST_LANES]))
        return np.column_stack(columns)

    def gradient(self, weights: np.ndarray) -> dict[str, Any]:
        """The gradient of weights · values, by one reverse sweep of the tape."""
        self._tape.reset_variables()
        for output, weight in zip(self._outputs, weights, strict=True):
            output.adj_value = float(weight)
        self._tape.evaluate_adj()
        bridges = self._solver.discretisation.bridges
        return {name: bridges.array(control.adj_value) for name, control in self._controls.items()}


class Linearisation:
    """The map from a change in the initial state to the change in the `states`, and its transpose."""

    def __init__(self, space: Space, run: Run) -> None:
        self._space, self._run = space, run
        self.states = on_whole_mesh(space, run.values[0])

    def tangent(self, shift: np.ndarray) -> np.ndarray:
        return on_whole_mesh(self._space, self._run.tangent({PERTURBATION: shift[:, self._space.numbers]})[0])

    def adjoint(self, time_index: int, seed: np.ndarray) -> np.ndarray:
        shares = np.zeros(self._run.values[0].shape)
        shares[time_index] = self._space.as_share(seed[:, self._space.numbers])
        return self._space.gathered(self._run.adjoint({0: shares})[PERTURBATION])
