"""A first guess from the solutions of the last steps. In a smooth run it often needs no iteration at all."""

import ctypes
from functools import cache
from pathlib import Path

import numpy as np

from thermo_fd.arrays.compiler import kernel_library
from thermo_fd.arrays.kernels import address, indices
from thermo_fd.fem.assembly import Assembler
from thermo_fd.fem.solvers.workspace import LARGE_MESH

# As MOST in guess.c. Further solutions cost more to read than they save.
_KEPT = 16
_SAMPLED_ROWS = 128
# The rows are drawn afresh after this many solves, where the residual then is.
_REDRAWN_AFTER = 12
# Spread evenly from 0 to 1, but with no period that a mesh might share.
_SHARES = (np.arange(_SAMPLED_ROWS) + np.arange(_SAMPLED_ROWS) * 0.618 % 1) / _SAMPLED_ROWS


@cache
def _library() -> ctypes.CDLL:
    source = Path(__file__).with_name("guess.c").read_text("utf-8")
    code = kernel_library(source, lambda: source)
    for name, count in (("sample_rows", 4), ("fit", 5), ("residual_of", 6)):
        getattr(code, name).argtypes = [ctypes.c_void_p] * count
    return code


class History:
    """One sequence of solves, on this rank's vertices. `free` is 1 where the solution is not fixed at zero."""

    def __init__(self, assembler: Assembler, free: np.ndarray, transpose: bool) -> None:
        self._space, self._count, size = assembler.space, 0, len(free)
        self._starts, self._columns = assembler.starts, assembler.columns
        self._is_inner = self._space.is_inner
        self._kept = _KEPT if len(self._space.whole.points) <= LARGE_MESH else _KEPT // 2
        self._solutions, self._sample = np.zeros((self._kept, size)), indices(np.zeros(_SAMPLED_ROWS))
        self._table, self._weights = np.empty((_KEPT + 1, _SAMPLED_ROWS)), np.zeros(_KEPT)
        self._squares, self._free = np.empty(2), free
        mirror = address(assembler.mirror) if transpose else 0
        pattern = address(assembler.starts), address(assembler.columns), mirror
        self._frame = np.array([size, 0, 0, 0, *pattern, address(self._sample), address(free)])
        self._at = list(map(address, (self._frame, self._table, self._weights, self._squares)))

    def _fitted(self, entries: int, rhs: int) -> np.ndarray:
        known, comm, (frame, table, weights, *_) = int(self._frame[1]), self._space.comm, self._at
        _library().sample_rows(frame, entries, rhs, table)
        rows = self._table[: known + 1]
        if comm.size > 1:
            table = address(rows := np.hstack(comm.allgather(rows if self._frame[2] else 0 * rows[:, :0])))
        elif not self._frame[2]:
            return np.zeros(_KEPT)
        _library().fit(known, rows.shape[1], (self._count - 1) % self._kept, table, weights)
        return self._weights

    def guess(self, entries: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """It starts a solve, for which the two arrays must last."""
        self._system, known = (address(entries), address(rhs)), self._frame[1]
        return self._fitted(*self._system)[:known] @ self._solutions[:known] if known else np.zeros(len(rhs))

    def judge(self, solution: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Fills in `residual`. Gives this rank's sums of its squares, and of those of the right-hand side."""
        _library().residual_of(self._at[0], *self._system, address(solution), address(residual), self._at[-1])
        return self._squares

    def _draw_rows(self, residual: np.ndarray) -> None:
        """More of them where the residual is large. A row that other ranks add to is of no use."""
        sizes = np.cumsum(np.sqrt(np.abs(residual)) * self._is_inner)
        self._frame[2] = _SAMPLED_ROWS * (0 < sizes[-1] < np.inf)
        self._sample[:] = sizes[:-1].searchsorted(sizes[-1] * _SHARES)
        firsts, ends = self._starts[self._sample], self._starts[self._sample + 1]
        skipped = (ends - np.cumsum(ends - firsts)).repeat(ends - firsts)
        self._read = self._columns[skipped + np.arange(len(skipped))].astype(np.intp)
        self._past = np.zeros((len(self._read), _KEPT))
        self._past[:, : self._kept] = self._solutions.take(self._read, axis=1).T
        self._frame[3] = address(self._past)

    def add(self, solution: np.ndarray, residual: np.ndarray) -> None:
        if self._count % _REDRAWN_AFTER == 0 or not self._frame[2]:
            self._draw_rows(residual)
        self._solutions[self._count % self._kept] = solution
        self._past[:, self._count % self._kept] = solution.take(self._read)
        self._count += 1
        self._frame[1] = min(self._count, self._kept)
