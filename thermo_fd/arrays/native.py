"""Running a program many times over, in C. The memory is NumPy's, and the C code is given its addresses."""

import ctypes
import functools
import itertools
import math
import signal
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from thermo_fd.arrays.codegen import Source
from thermo_fd.arrays.compiler import library
from thermo_fd.arrays.graph import Symbol
from thermo_fd.arrays.kernels import Routine
from thermo_fd.arrays.program import Program
from thermo_fd.arrays.runner import Settings


class _Array(ctypes.Structure):
    _fields_ = (("p", ctypes.c_void_p), ("rows", ctypes.c_long), ("n", ctypes.c_long))

    def view(self) -> np.ndarray:
        return np.frombuffer((ctypes.c_double * (self.rows * self.n)).from_address(self.p)).reshape(self.rows, self.n)


_Callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.POINTER(_Array))


@functools.cache
def _routines() -> ctypes.CDLL:
    return library(Path(__file__).with_name("routines.c").read_text("utf-8"))


def _address(array: np.ndarray) -> int:
    return array.ctypes.data


def _code_address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@contextmanager
def _ctrl_c_deferred() -> Iterator[None]:
    """An exception cannot pass through C, so Ctrl-C during a callback must wait for the sweep to end."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is None:
        yield
        return
    caught: list[int] = []
    usual = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if caught:
        signal.raise_signal(signal.SIGINT)


def _shared_memory(source: Source, program: Program) -> dict[int, np.ndarray]:
    """An array for each slot that has memory. Slots that are never needed at the same time share one."""
    last_use = {slot: k for k, line in enumerate(source.each_call) for slot in (*line.reads, line.writes)}
    free: dict[int, list[np.ndarray]] = defaultdict(list)
    memory: dict[int, np.ndarray] = {}
    for k, line in enumerate(source.each_call):
        if line.writes is not None and line.writes not in memory:
            size = math.prod(program.shapes[line.writes].extent)
            memory[line.writes] = free[size].pop() if free[size] else np.empty(size)
        for slot in sorted(line.reads):
            if slot in memory and last_use[slot] == k:
                free[memory[slot].size].append(memory[slot])
    for slot in source.positions.keys() - memory.keys() - set(range(program.argument_count)):
        given = program.constants.get(slot)
        memory[slot] = (
            np.empty(program.shapes[slot].extent) if given is None else np.ascontiguousarray(given, dtype=float)
        )
    return memory


class Compiled:
    """A `Runner`. It raises CompilerError if the program cannot be compiled here."""

    def __init__(self, program: Program) -> None:
        source, self.done = Source(program), 0
        self._library, self._memory = library(source.text), _shared_memory(source, program)
        self._library.sweep.restype = ctypes.c_long
        self._library.sweep.argtypes = ctypes.c_void_p, ctypes.c_long, ctypes.c_void_p
        self._library.prepare.argtypes = (ctypes.c_void_p,)
        self._settings = {symbol: self._memory[slot] for slot, symbol in program.settings.items()}
        self._extents = [program.shapes[slot].extent for slot in (*range(program.argument_count), *program.outputs)]
        self._errors: list[BaseException] = []
        self._callbacks: list[Any] = []
        # Whatever the C code has the address of must be kept alive.
        self._tables = [list(f.tables()) if isinstance(f, Routine) else [] for f in source.routines]
        self._addresses = [np.array([*map(_address, table), 0], dtype=np.intp) for table in self._tables]
        slots = np.zeros(len(source.positions) + len(program.outputs), dtype=np.intp)
        for slot, array in self._memory.items():
            slots[source.positions[slot]] = _address(array)
        sizes = [columns.size for columns in source.index_sets]
        routines = [entry for function in source.routines for entry in self._entries(function)]
        self._parts = [
            slots,
            *(np.array(p, dtype=np.intp) for p in (sizes, routines, list(map(_address, self._addresses)))),
        ]
        self._frame = np.array(list(map(_address, self._parts)), dtype=np.intp)
        self._moving = np.zeros(2 * len(self._extents), dtype=np.intp)
        self._frame_address, self._moving_address = _address(self._frame), _address(self._moving)

    def _entries(self, function: Callable[..., np.ndarray]) -> tuple[int, int]:
        """The address to call, and the one to call if that fails: the twin in C, and a way back into Python."""
        if not isinstance(function, Routine):
            return self._back_into_python(function), 0
        twin = _code_address(getattr(_routines(), function.name))
        return twin, self._back_into_python(function) if function.may_decline else 0

    def entry_points(self, settings: Sequence[Symbol]) -> list[np.ndarray]:
        """What other C code needs to run this program: its functions and its frame, and where each setting goes."""
        functions = [*map(_code_address, (self._library.prepare, self._library.sweep)), self._frame_address]
        places = [_address(self._settings[symbol]) if symbol in self._settings else 0 for symbol in settings]
        return [np.array(part, dtype=np.intp) for part in (functions, [*places, 0])]

    def _back_into_python(self, function: Callable[..., np.ndarray]) -> int:
        errors = self._errors

        def callback(_: int, arrays: Any) -> int:
            try:
                count = next(k for k in itertools.count(1) if not arrays[k].p)
                arrays[0].view()[:] = function(*(arrays[k].view() for k in range(1, count)))
            except BaseException as error:
                errors.append(error)
                return 1
            return 0

        self._callbacks.append(_Callback(callback))
        return _code_address(self._callbacks[-1])

    def _call(self, entry: Callable[..., int], *arguments: int) -> None:
        with _ctrl_c_deferred() if self._callbacks else nullcontext(), np.errstate(all="ignore"):
            self.done = entry(self._frame_address, *arguments)
        if self._errors:
            raise self._errors.pop()

    def bind(self, settings: Settings) -> None:
        for symbol, memory in self._settings.items():
            memory[...] = settings[symbol]
        self._call(self._library.prepare)

    def sweep(self, arguments: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> None:
        arrays, count = [*arguments, *outputs], len(outputs[0])
        for array, extent in zip(arrays, self._extents, strict=True):
            if array.shape != (count, *extent) or array.dtype.char != "d" or not array[0].flags.c_contiguous:
                raise TypeError(f"A sweep needs {count} contiguous arrays of shape {extent}, but got {array.shape}.")
        self._moving[:] = [*map(_address, arrays), *(array.strides[0] for array in arrays)]
        self._call(self._library.sweep, count, self._moving_address)
