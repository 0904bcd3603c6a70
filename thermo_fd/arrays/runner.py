"""Running a program many times over, in NumPy."""

from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import numpy as np

from thermo_fd.arrays.graph import Symbol
from thermo_fd.arrays.kernels import Routine
from thermo_fd.arrays.program import Call, Program

Arrays = list[np.ndarray]
Settings = Mapping[Symbol, np.ndarray]


class Runner(Protocol):
    """`done` counts the calls that the last sweep finished, so that an error can be placed."""

    done: int

    def bind(self, settings: Settings) -> None:
        """Fix every input that is not an argument."""

    def sweep(self, arguments: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> None:
        """Call k reads entry k of each argument, and then writes entry k of each output.

        The arrays may overlap. With arguments = [x[:-1]] and outputs = [x[1:]], the sweep is a time loop.
        """


class _Instruction(NamedTuple):
    function: Callable[..., Any]
    fetch: Callable[[list[Any]], Any]
    target: int
    last_read: tuple[int, ...]


def _instructions(calls: Sequence[Call], needed: set[int]) -> list[_Instruction]:
    """Each lists the slots that it is the last to read, so that their memory is freed early."""
    found = []
    for function, sources, target in reversed(calls):
        fetch = itemgetter(*sources) if len(sources) > 1 else itemgetter(slice(sources[0], sources[0] + 1))
        plain = function.numpy if isinstance(function, Routine) else function
        found.append(_Instruction(plain, fetch, target, tuple(set(sources) - needed)))
        needed.update(sources)
    return found[::-1]


def _execute(instructions: Sequence[_Instruction], slots: list[Any]) -> None:
    for function, fetch, target, last_read in instructions:
        slots[target] = function(*fetch(slots))
        for slot in last_read:
            slots[slot] = None


class Interpreter:
    def __init__(self, program: Program) -> None:
        self._program, self.done = program, 0
        needed = set(program.outputs)
        self._each_call, self._once = _instructions(program.each_call, needed), _instructions(program.once, needed)
        # NumPy broadcasts a scalar faster than an array of one entry, but only its own ufuncs may be given one.
        read = [(isinstance(call.function, np.ufunc), slot) for call in program.each_call for slot in call.sources]
        fixed = {slot for _, slot in read} - {slot for ufunc, slot in read if not ufunc} - program.varying
        self._scalars = [slot for slot in fixed if program.shapes[slot].extent == (1, 1)]
        self._bound: list[Any] = []

    def bind(self, settings: Settings) -> None:
        program = self._program
        self._bound = bound = [program.constants.get(slot) for slot in range(len(program.shapes))]
        for slot, symbol in program.settings.items():
            bound[slot] = settings[symbol]
        with np.errstate(all="ignore"):
            _execute(self._once, bound)
        for slot in self._scalars:
            bound[slot] = np.asarray(bound[slot]).reshape(())

    def __call__(self, *arguments: np.ndarray) -> Arrays:
        slots = [*arguments, *self._bound[len(arguments) :]]
        _execute(self._each_call, slots)
        return [slots[slot] for slot in self._program.outputs]

    def sweep(self, arguments: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> None:
        with np.errstate(all="ignore"):
            for call in range(len(outputs[0])):
                self.done = call
                for output, result in zip(outputs, self(*[argument[call] for argument in arguments]), strict=True):
                    if self._program.adds:
                        output[call] += result
                    else:
                        output[call] = result
