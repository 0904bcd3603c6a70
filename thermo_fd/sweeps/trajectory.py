"""A whole run with its tangent, adjoint and second-order sweeps, within a memory budget."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import checkpoint_schedules as schedules
import numpy as np
from mpi4py import MPI

from thermo_fd.arrays.stage import Active, Parameter, Stage
from thermo_fd.progress import track
from thermo_fd.sweeps.stepper import Arrays, Stepper

_DEFAULT_BUDGET = 400 * 2**20
_LEAST_STEPS_IN_DEFAULT_BUDGET = 24
_BYTES_PER_ARRAY = 160

Seeds = Mapping[int, Arrays]


class Frame(NamedTuple):
    """What the derivatives of one step need."""

    step: int
    before: Arrays
    kept: Arrays
    after: Arrays


class _Replay:
    """Steps forward once, then hands the frames back in reverse, recomputing them by a binomial schedule.

    The schedule's unit is a chunk of steps whose frames fill half of the budget. Snapshots get the rest.
    """

    def __init__(self, stepper: Stepper, stage: Stage, start: Arrays, steps: int) -> None:
        self._stepper, self._stage, self._start, self._steps = stepper, stage, start, steps
        space, megabytes = stepper.scheme.space, stepper.scheme.case.settings.solver.memory_mib
        row = 8 * space.comm.allreduce(space.vertices.place.size, MPI.MAX) + _BYTES_PER_ARRAY
        snapshot = row * sum(shape.rows for shape in stage.shapes)
        frame = snapshot // 2 + row * sum(symbol.layout.rows for symbol in stage.kept)
        budget = megabytes * 2**20 if megabytes else max(_DEFAULT_BUDGET, _LEAST_STEPS_IN_DEFAULT_BUDGET * frame)
        self.fits = steps * frame <= budget
        self._chunk = max(1, int(budget / 2 / frame))
        self._snapshots = max(1, int(budget / 2 / snapshot))

    def frames(self, first: int, last: int, carry: Arrays) -> Iterator[Frame]:
        for step in range(first, last):
            results = self._stepper.advance(self._stage.forward, step, carry)
            frame = Frame(step, carry, results[len(carry) :], results[: len(carry)])
            yield frame
            carry = frame.after

    def there_and_back(self) -> Iterator[Frame]:
        """Every frame in order, then every frame in reverse."""
        chunks = math.ceil(self._steps / self._chunk)
        schedule = schedules.MultistageCheckpointSchedule(chunks, min(self._snapshots, chunks), 0)
        carry, outward = self._start, True
        snapshots: dict[int, Arrays] = {}
        stored: list[Frame] = []
        for action in schedule:
            if isinstance(action, schedules.Forward):
                if action.write_ics:
                    snapshots[action.n0] = carry
                for frame in self.frames(action.n0 * self._chunk, min(action.n1 * self._chunk, self._steps), carry):
                    carry = frame.after
                    if action.write_adj_deps:
                        stored.append(frame)
                    if outward:
                        yield frame
            elif isinstance(action, schedules.Reverse):
                outward = False
                while stored:
                    yield stored.pop()
            elif isinstance(action, schedules.Copy | schedules.Move):
                carry = snapshots.pop(action.n) if isinstance(action, schedules.Move) else snapshots[action.n]
            elif isinstance(action, schedules.EndReverse):
                return


class Trajectory:
    """Solves on construction. `values` has the outputs of each (stage, instant) in `readings`.

    With `record` false nothing is stored, and a derivative sweep would solve again.
    """

    def __init__(
        self, stepper: Stepper, start: Stage, step: Stage, readings: Sequence[tuple[Stage, float]], record: bool
    ) -> None:
        self._stepper, self._start, self._step, self._readings = stepper, start, step, readings
        self._due: dict[int, list[int]] = defaultdict(list)
        for index, (_, instant) in enumerate(readings):
            self._due[stepper.grid.step_containing(instant)].append(index)
        self._steps = max(self._due) + 1
        stepper.scheme.discretisation.reset_solvers()
        self._initial = stepper.call(start.forward, 0, [])
        stepper.require_finite(self._initial, 0)
        self._replay = _Replay(stepper, step, self._initial, self._steps)
        self._stored: list[Frame] | None = [] if record and self._replay.fits else None
        self._pending = self._replay.there_and_back() if record and not self._replay.fits else None
        self.values: list[Arrays] = [[] for _ in readings]
        frames = self._pending or self._replay.frames(0, self._steps, self._initial)
        for _, frame in zip(track(range(self._steps), "Solving"), frames, strict=False):
            if self._stored is not None:
                self._stored.append(frame)
            for index, stage, instant in self._readings_after(frame):
                self.values[index] = stepper.call(stage.forward, frame.step, frame.after, instant)

    def _readings_after(self, frame: Frame) -> list[tuple[int, Stage, float]]:
        return [(index, *self._readings[index]) for index in self._due.get(frame.step, ())]

    def _backwards(self) -> Iterator[Frame]:
        if self._stored is not None:
            return reversed(self._stored)
        frames, self._pending = self._pending, None
        if frames is None:
            frames = self._replay.there_and_back()
            for _ in range(self._steps):
                next(frames)
        return frames

    def _moving(self, directions: Mapping[Parameter, np.ndarray]) -> Stepper:
        moves = {parameter.direction: direction for parameter, direction in directions.items()}
        return Stepper(self._stepper.scheme, self._stepper.grid, self._stepper.settings | moves)

    def tangent(self, directions: Mapping[Parameter, np.ndarray]) -> list[Arrays]:
        active, stepper = tuple(directions), self._moving(directions)
        program = self._step.tangent(active)
        moves = stepper.call(self._start.tangent(active), 0, [])
        results: list[Arrays] = [[] for _ in self._readings]
        frames = self._stored or self._replay.frames(0, self._steps, self._initial)
        for frame in track(frames, "Tangent", self._steps):
            moves = stepper.call(program, frame.step, [*frame.before, *frame.kept, *moves])
            for index, stage, instant in self._readings_after(frame):
                results[index] = stepper.call(stage.tangent(active), frame.step, [*frame.after, *moves], instant)
        return results

    def adjoint(self, active: Active, seeds: Seeds) -> Arrays:
        """This rank's share of the gradient of Σ seeds[k] · values[k], for each active parameter."""
        program, call, size = self._step.adjoint(active), self._stepper.call, len(self._initial)
        carried = [np.zeros(array.shape) for array in self._initial]
        gradient = [np.zeros(parameter.layout.extent) for parameter in active]
        seeded = False

        def accumulate(parts: Arrays) -> None:
            for whole, part in zip(gradient, parts, strict=True):
                whole += part

        for frame in track(self._backwards(), "Adjoint", self._steps):
            for index, stage, instant in self._readings_after(frame):
                if index in seeds:
                    results = call(stage.adjoint(active), frame.step, [*frame.after, *seeds[index]], instant)
                    carried, seeded = list(map(np.add, carried, results)), True
                    accumulate(results[size:])
            if seeded:
                results = call(program, frame.step, [*frame.before, *frame.kept, *carried])
                carried = results[:size]
                accumulate(results[size:])
        accumulate(call(self._start.adjoint(active), 0, carried))
        return gradient

    def hessian(self, directions: Mapping[Parameter, np.ndarray], seeds: Seeds, seed_tangents: Seeds) -> Arrays:
        """The tangent of `adjoint`, found as the adjoint of the run that carries its own tangent."""
        active = tuple(directions)
        readings = [(stage.linearised(active), instant) for stage, instant in self._readings]
        both = Trajectory(
            self._moving(directions), self._start.linearised(active), self._step.linearised(active), readings, True
        )
        return both.adjoint(active, {index: [*seed_tangents[index], *seed] for index, seed in seeds.items()})
