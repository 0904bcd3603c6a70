"""A whole run with its tangent, adjoint and second-order sweeps."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from thermo_fd.arrays.graph import Shape
from thermo_fd.arrays.runner import Arrays
from thermo_fd.arrays.stage import Active, Parameter, Stage
from thermo_fd.errors import ComputationError
from thermo_fd.progress import track
from thermo_fd.stepping.replay import Replay
from thermo_fd.stepping.stepper import Block, Stepper, after_each_step, before_each_step, continued, new_arrays
from thermo_fd.stepping.watch import Watch

# A change of some parameters.
Direction = Mapping[Parameter, np.ndarray]
# The cotangents of the outputs, by the position of their observation. Each has time as its first axis.
Seeds = Mapping[int, Arrays]


class _Observation:
    """A stage that is evaluated at some instants."""

    def __init__(self, stepper: Stepper, stage: Stage, instants: np.ndarray) -> None:
        self.stage, self.instants = stage, instants
        self._order = np.argsort(instants, kind="stable")
        self.steps = stepper.grid.steps_containing(instants[self._order])

    def within(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Which instants fall in the block, and the step of each."""
        first, last = self.steps.searchsorted([block.first, block.first + len(block.levels[0]) - 2])
        return self._order[first:last], self.steps[first:last]

    def arguments(self, block: Block, which: np.ndarray, steps: np.ndarray) -> Arrays:
        return [self.instants[which].reshape(-1, 1, 1), *_around(block.levels, steps - block.first)]


def _around(levels: Arrays, steps: np.ndarray) -> Arrays:
    """The levels at the end of each of these steps of a block, and then those at its start."""
    if len(steps) == 1:  # a view spares a large mesh two copies of its state
        return [array[steps[0] + shift :][:1] for shift in (2, 1) for array in levels]
    return [array[steps + shift] for shift in (2, 1) for array in levels]


def _summing(totals: Arrays, count: int) -> Arrays:
    """Views in which every entry along time is the same memory, so that a sweep adds them all up."""
    return [np.ndarray((count, *whole.shape), float, whole, strides=(0, *whole.strides)) for whole in totals]


class Trajectory:
    """Solves on construction. `values` has the outputs of each (stage, instants) in `observed`, over those instants.

    With `record` false nothing is stored, and a derivative sweep would solve again.
    """

    def __init__(
        self, stepper: Stepper, start: Stage, step: Stage, observed: Sequence[tuple[Stage, np.ndarray]], record: bool
    ) -> None:
        self._stepper, self._start, self._step = stepper, start, step
        self._observations = [_Observation(stepper, *pair) for pair in observed]
        stepper.scheme.discretisation.reset_solvers()
        self._initial, self.watch = stepper.started(start), Watch(stepper)
        self._replay = Replay(stepper, step, self._initial, max(int(o.steps[-1]) for o in self._observations) + 1)
        self._stored: list[Block] | None = [] if record and self._replay.fits else None
        self._pending = self._replay.there_and_back() if record and not self._replay.fits else None
        self.values = [new_arrays(len(o.instants), o.stage.shapes) for o in self._observations]
        self.watch.add_start(self._initial)
        blocks = itertools.islice(self._pending or self._replay.blocks(), self._replay.count)
        for block in track(blocks, "Solving", self._replay.count):
            self._accept(block)

    def _accept(self, block: Block) -> None:
        if block.extras:
            self.watch.add(block)
            self.watch.require_sound(block)
        elif block.failure:
            raise ComputationError(block.failure)
        if self._stored is not None:
            self._stored.append(block)
        for observation, values in zip(self._observations, self.values, strict=True):
            which, steps = observation.within(block)
            if len(which):
                outputs, stage = new_arrays(len(which), observation.stage.shapes), observation.stage
                arguments = observation.arguments(block, which, steps)
                self._stepper.sweep(stage.forward, steps, arguments, outputs, calls=len(observation.instants))
                for whole, part in zip(values, outputs, strict=True):
                    whole[which] = part
        if self._stored is None and self._pending is None:
            block.kept.clear()  # the block lives on until the next is made

    def _backwards(self) -> Iterator[Block]:
        if self._stored is not None:
            return reversed(self._stored)
        blocks, self._pending = self._pending, None
        return blocks or itertools.islice(self._replay.there_and_back(), self._replay.count, None)

    def _moving(self, directions: Sequence[Direction]) -> Stepper:
        moves = {p.direction(lane): move for lane, direction in enumerate(directions) for p, move in direction.items()}
        return self._stepper.with_settings(moves)

    def tangents(self, directions: Sequence[Direction]) -> list[Arrays]:
        """For each observation, the change of its one output in each direction. One sweep carries them all."""
        lanes, stepper = tuple(tuple(direction) for direction in directions), self._moving(directions)

        def in_each_lane(count: int, shapes: list[Shape]) -> Arrays:
            return new_arrays(count, shapes * len(lanes))

        moves = [
            a.repeat(2, axis=0)
            for a in stepper.once(self._start.tangent(lanes), [], in_each_lane(1, self._start.shapes))
        ]
        results = [in_each_lane(len(o.instants), o.stage.shapes) for o in self._observations]
        for block in track(self._stored or self._replay.blocks(), "Tangent", self._replay.count):
            moves = continued([array[-2:] for array in moves], len(block.steps))
            arguments = [*before_each_step(block.levels), *block.kept, *before_each_step(moves)]
            stepper.sweep(self._step.tangent(lanes), block.steps, arguments, after_each_step(moves))
            for observation, values in zip(self._observations, results, strict=True):
                which, steps = observation.within(block)
                if len(which):
                    arguments = [*observation.arguments(block, which, steps), *_around(moves, steps - block.first)]
                    outputs = in_each_lane(len(which), observation.stage.shapes)
                    stepper.sweep(
                        observation.stage.tangent(lanes), steps, arguments, outputs, calls=len(observation.instants)
                    )
                    for whole, part in zip(values, outputs, strict=True):
                        whole[which] = part
        return results

    def _seed(self, block: Block, active: Active, seeds: Seeds, cotangents: Arrays, gradient: Arrays) -> bool:
        """Add what the observations in this block give to the cotangents of its levels. False if there are none."""
        seeded = False
        for index, seed in seeds.items():
            observation = self._observations[index]
            which, steps = observation.within(block)
            wanted = np.any([array[which].any(axis=(1, 2)) for array in seed], axis=0)
            if self._stepper.scheme.space.comm.size == 1:  # ranks may differ in which of their seeds are zero
                which, steps = which[wanted], steps[wanted]
            if len(which):
                seeded, parts = True, new_arrays(len(which), self._step.shapes * 2, np.zeros)
                arguments = [*observation.arguments(block, which, steps), *(array[which] for array in seed)]
                outputs = [*parts, *_summing(gradient, len(which))]
                self._stepper.sweep(observation.stage.adjoint(active), steps, arguments, outputs, calls=len(which))
                for part, (shift, whole) in zip(parts, itertools.product((2, 1), cotangents), strict=True):
                    np.add.at(whole, steps - block.first + shift, part)
        return seeded

    def adjoint(self, active: Active, seeds: Seeds) -> Arrays:
        """This rank's share of the gradient of Σ seeds[k] · values[k], for each active parameter."""
        program, seeded = self._step.adjoint(active), False
        gradient = [np.zeros(parameter.layout.extent) for parameter in active]
        cotangents = new_arrays(2, self._step.shapes, np.zeros)
        for block in track(self._backwards(), "Adjoint", self._replay.count):
            later, steps = cotangents, block.steps
            cotangents = new_arrays(len(steps) + 2, self._step.shapes, np.zeros)
            for array, carried in zip(cotangents, later, strict=True):
                array[-2:] = carried[:2]
            if seeded := self._seed(block, active, seeds, cotangents, gradient) or seeded:
                arguments = [*before_each_step(block.levels), *block.kept, *after_each_step(cotangents)]
                outputs = [*before_each_step(cotangents), *_summing(gradient, len(steps))]
                self._stepper.sweep(program, steps, arguments, outputs, backwards=True)
        self._stepper.once(self._start.adjoint(active), [a[:1] + a[1:2] for a in cotangents], _summing(gradient, 1))
        return gradient

    def hessian(self, direction: Direction, seeds: Seeds, seed_tangents: Seeds) -> Arrays:
        """The tangent of `adjoint`, found as the adjoint of the run that carries its own tangent."""
        active = tuple(direction)
        observed = [(o.stage.linearised(active), o.instants) for o in self._observations]
        start, step = self._start.linearised(active), self._step.linearised(active)
        both = Trajectory(self._moving([direction]), start, step, observed, record=True)
        return both.adjoint(active, {index: [*seed_tangents[index], *seed] for index, seed in seeds.items()})
