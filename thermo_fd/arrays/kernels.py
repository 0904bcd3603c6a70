"""The functions of arrays that do not act entry by entry. Each runs in NumPy, and says how to run it in C."""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

Extent = tuple[int, int]


@dataclass(frozen=True)
class Broadcast:
    extent: Extent

    def __call__(self, array: np.ndarray) -> np.ndarray:
        return np.full(self.extent, array, dtype=float)


@dataclass(frozen=True)
class Reduce:
    axes: tuple[int, ...]
    by: Literal["sum", "max"] = "sum"

    def __call__(self, array: np.ndarray) -> np.ndarray:
        if self.by == "sum":
            return np.add.reduce(array, self.axes, keepdims=True)
        return np.maximum.reduce(array, self.axes, keepdims=True, initial=-np.inf)


@dataclass(frozen=True)
class TakeRows:
    first: int
    count: int

    def __call__(self, array: np.ndarray) -> np.ndarray:
        return array[self.first : self.first + self.count]


@dataclass(frozen=True)
class PutRows:
    """The transpose of TakeRows: the rows go into an array of zeros."""

    first: int
    extent: Extent

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        whole = np.zeros(self.extent)
        whole[self.first : self.first + len(rows)] = rows
        return whole


def concatenate(*blocks: np.ndarray) -> np.ndarray:
    return np.concatenate(blocks)


@dataclass(frozen=True, eq=False)
class Routine:
    """A NumPy function with a twin in routines.c, which has this `name` and is given the arrays from `tables`.

    The twin may be in another `library`.

    Compiled code calls back into Python for any function that has no twin, and where one that `may_decline` does so.
    """

    numpy: Callable[..., np.ndarray]
    name: str
    tables: Callable[[], Sequence[np.ndarray]] = tuple
    may_decline: bool = False
    library: Any = None

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        return self.numpy(*arrays)


def indices(values: object) -> np.ndarray:
    """Whole numbers as routines.c takes them."""
    return np.ascontiguousarray(values, dtype=np.int32)


def address(array: np.ndarray) -> int:
    try:
        # Several times quicker, where it can be used.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return array.ctypes.data
