"""A DataFrame or a dict of arrays as a table of cells, which is then read as a file's are."""

import datetime
import hashlib
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from thermo_fd.errors import InputError
from thermo_fd.inputs.data.cells import Cell, number_cell
from thermo_fd.model import limits
from thermo_fd.model.settings.observations import GivenTable

# How NumPy and pandas spell a value that is missing.
_ABSENT = ("None", "NaT", "<NA>", "nan")


def _cell(value: Any) -> Cell:
    if isinstance(value, np.timedelta64 | np.datetime64):
        value = value.astype(f"{value.dtype.kind}8[us]").item()  # finer ones would turn into integers
    elif isinstance(value, np.float32 | np.float16):
        value = float(str(value))  # or 0.1 would name an experiment 0.100000001490116
    elif isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, numbers.Real):
        return number_cell(value) if value == value else ""  # type: ignore[arg-type]
    if isinstance(value, str | bytes):
        return (value if isinstance(value, str) else value.decode(errors="replace")).strip()
    if str(value) in _ABSENT:
        return ""
    return f"{value.total_seconds():.6f} s" if isinstance(value, datetime.timedelta) else str(value)


def _cells(column: Any, key: str) -> tuple[Cell, ...]:
    entries = column.tolist() if hasattr(column, "tolist") else column
    if hasattr(column, "dtype") and (array := np.asarray(column)).ndim == 1 and array.dtype.char in "efmM":
        # Python's own types cannot hold these as they are.
        entries = [None if entry is None else scalar for entry, scalar in zip(entries, array, strict=True)]
    if isinstance(entries, str | Mapping) or not isinstance(entries, Iterable):
        raise InputError(f"{key}: expected an array with a value for each row, but got {type(entries).__name__}.")
    entries = list(entries)
    if any(isinstance(entry, list | tuple) for entry in entries):
        raise InputError(f"{key}: expected one value for each row, but this array has more than one axis.")
    return tuple(map(_cell, entries))


def _named_columns(value: Any, key: str) -> list[tuple[Any, Any]]:
    """A DataFrame's index counts as columns if it has names."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        return [(name, value[name]) for name in value.dtype.names]
    if isinstance(value, Mapping):
        return list(value.items())
    if not (hasattr(value, "columns") and hasattr(value, "index")):
        raise InputError(f"{key}: expected a DataFrame or a dict of arrays, but got {type(value).__name__}.")
    levels = [name for name in value.index.names if name is not None and name not in value.columns]
    return [*((name, value.index.get_level_values(name)) for name in levels), *value.items()]


def given_table(value: Any, key: str) -> GivenTable:
    """It is a copy, so that later changes by the caller do not reach the case."""
    if isinstance(value, GivenTable):
        return value
    named = _named_columns(value, key)
    header = tuple(" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name, _ in named)
    columns = tuple(_cells(column, f"{key}.{name}") for name, (_, column) in zip(header, named, strict=True))
    for name, column in zip(header, columns, strict=True):
        if len(column) != len(columns[0]):
            raise InputError(f"{key}: '{name}' has {len(column)} rows, and '{header[0]}' has {len(columns[0])}.")
    if not (columns and columns[0]):
        raise InputError(f"{key}: it has no rows.")
    limits.require_at_most(len(columns[0]), limits.ROWS, key, "rows")
    return GivenTable(header, columns, hashlib.sha256(ascii((header, columns)).encode()).hexdigest()[:12])
