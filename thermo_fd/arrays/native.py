"""Running a program many times over, in C. The memory is NumPy's, and the C code is given its addresses."""

import _signal  # as `signal`, but without its enums, which take longer than a column's step
import ctypes
import functools
import itertools
import math
import threading
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from thermo_fd.arrays.codegen import Source, Statement
from thermo_fd.arrays.compiler import library
from thermo_fd.arrays.graph import Symbol
from thermo_fd.arrays.kernels import Extent, Routine, address
from thermo_fd.arrays.program import Program
from thermo_fd.arrays.runner import Settings

# In bytes. More working memory than this is given back after each `bind`.
_MOST_SCRATCH_KEPT = 2**22
# In numbers.
_CACHE_LINE = 8


class _Array(ctypes.Structure):
    _fields_ = (("p", ctypes.c_void_p), ("rows", ctypes.c_long), ("n", ctypes.c_long))

    def view(self) -> np.ndarray:
        return np.frombuffer((ctypes.c_double * (self.rows * self.n)).from_address(self.p)).reshape(self.rows, self.n)


_Callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.POINTER(_Array))


@functools.cache
def _routines() -> ctypes.CDLL:
    return library(Path(__file__).with_name("routines.c").read_text("utf-8"))


def _code_address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def call_with(function: Any, *arrays: np.ndarray) -> None:
    """Call a C function that takes the addresses of these arrays, which must be contiguous."""
    function(*[ctypes.c_void_p(address(array)) for array in arrays])


def routine_in_c(code: ctypes.CDLL, name: str, tables: Sequence[np.ndarray], extent: Extent) -> Routine:
    """A routine of one array that has no NumPy twin. Its result has this extent."""
    addresses = np.array(list(map(address, tables)), dtype=np.intp)

    def call(array: np.ndarray) -> np.ndarray:
        arrays = np.empty(extent), np.ascontiguousarray(np.atleast_2d(array), dtype=float)
        described = (_Array * 2)(*(_Array(address(own), *own.shape) for own in arrays))
        getattr(code, name)(ctypes.c_void_p(address(addresses)), described)
        return arrays[0]

    return Routine(call, name, lambda: tables, library=code)


@contextmanager
def _ctrl_c_deferred() -> Iterator[None]:
    """An exception cannot pass through C, so Ctrl-C during a callback must wait for the sweep to end."""
    if threading.current_thread() is not threading.main_thread() or _signal.getsignal(_signal.SIGINT) is None:
        yield
        return
    caught: list[int] = []
    usual = _signal.signal(_signal.SIGINT, lambda number, _: caught.append(number))
    try:
        yield
    finally:
        _signal.signal(_signal.SIGINT, usual)
    if caught:
        _signal.raise_signal(_signal.SIGINT)


def _planned(lines: Sequence[Statement], program: Program, lasting: Container[int]) -> tuple[dict[int, int], int]:
    """A place in one array for each slot that these lines write, and its length. A place is free after its last use."""
    last_use = {slot: k for k, line in enumerate(lines) for slot in (*line.reads, line.writes)}
    places: dict[int, int] = {}
    taken: dict[int, tuple[int, int]] = {}
    length = 0
    for k, line in enumerate(lines):
        if line.writes is not None and line.writes not in places and line.writes not in lasting:
            size, start = -(-math.prod(program.shapes[line.writes].extent) // _CACHE_LINE) * _CACHE_LINE, 0
            for first, end in sorted(taken.values()):
                start = start if start + size <= first else max(start, end)
            places[line.writes], taken[line.writes], length = start, (start, start + size), max(length, start + size)
        for slot in (slot for slot in line.reads if last_use[slot] == k):
            taken.pop(slot, None)
    return places, length


class Compiled:
    """A `Runner`. It raises CompilerError if the program cannot be compiled here."""

    def __init__(self, program: Program) -> None:
        self._source, self.done = (source := Source(program)), 0
        self._library, self._memory = library(source.text), dict[int, np.ndarray]()
        lasting = {slot for line in source.each_call for slot in line.reads}
        self._plans = _planned(source.each_call, program, ()), _planned(source.once, program, lasting)
        for slot in source.positions.keys() - {*self._plans[0][0], *self._plans[1][0], *range(program.argument_count)}:
            given, extent = program.constants.get(slot), program.shapes[slot].extent
            self._memory[slot] = np.empty(extent) if given is None else np.ascontiguousarray(given, dtype=float)
        self._library.sweep.restype = ctypes.c_long
        self._library.sweep.argtypes = ctypes.c_void_p, ctypes.c_long, ctypes.c_void_p
        self._library.prepare.argtypes = (ctypes.c_void_p,)
        self._settings = {symbol: self._memory[slot] for slot, symbol in program.settings.items()}
        self._extents = [program.shapes[slot].extent for slot in (*range(program.argument_count), *program.outputs)]
        self._errors: list[BaseException] = []
        self._callbacks: list[Any] = []
        # Whatever the C code has the address of must be kept alive.
        self._tables = [list(f.tables()) if isinstance(f, Routine) else [] for f in source.routines]
        self._addresses = [np.array([*map(address, table), 0], dtype=np.intp) for table in self._tables]
        self._slots = np.zeros(len(source.positions) + len(program.outputs), dtype=np.intp)
        for slot, array in self._memory.items():
            self._slots[source.positions[slot]] = address(array)
        self._new_scratch()
        sizes = [extent if isinstance(extent, int) else extent.size for extent in source.index_sets]
        routines = [entry for function in source.routines for entry in self._entries(function)]
        self._parts = [
            self._slots,
            *(np.array(p, dtype=np.intp) for p in (sizes, routines, list(map(address, self._addresses)))),
        ]
        self._frame = np.array(list(map(address, self._parts)), dtype=np.intp)
        self._moving = np.zeros(2 * len(self._extents), dtype=np.intp)
        self._frame_address, self._moving_address = address(self._frame), address(self._moving)

    def _new_scratch(self) -> None:
        """`once` and `each_call` never run together, so they share it. It takes no memory until it is written to."""
        self._scratch = np.empty(max(length for _, length in self._plans) + 1)
        for slot, start in (self._plans[0][0] | self._plans[1][0]).items():
            self._slots[self._source.positions[slot]] = address(self._scratch) + 8 * start

    def _entries(self, function: Callable[..., np.ndarray]) -> tuple[int, int]:
        """The address to call, and the one to call if that fails: the twin in C, and a way back into Python."""
        if not isinstance(function, Routine):
            return self._back_into_python(function), 0
        twin = _code_address(getattr(function.library or _routines(), function.name))
        return twin, self._back_into_python(function) if function.may_decline else 0

    def entry_points(self, settings: Sequence[Symbol]) -> list[np.ndarray]:
        """What other C code needs to run this program: its functions and its frame, and where each setting goes."""
        functions = [*map(_code_address, (self._library.prepare, self._library.sweep)), self._frame_address]
        places = [address(self._settings[symbol]) if symbol in self._settings else 0 for symbol in settings]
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
        if self._scratch.nbytes > _MOST_SCRATCH_KEPT:
            self._new_scratch()

    def sweep(self, arguments: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> None:
        arrays, count = [*arguments, *outputs], len(outputs[0])
        for array, extent in zip(arrays, self._extents, strict=True):
            if array.shape != (count, *extent) or array.dtype.char != "d" or not array[0].flags.c_contiguous:
                raise TypeError(f"A sweep needs {count} contiguous arrays of shape {extent}, but got {array.shape}.")
        self._moving[:] = [*map(address, arrays), *(array.strides[0] for array in arrays)]
        self._call(self._library.sweep, count, self._moving_address)
