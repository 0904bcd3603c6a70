"""Writing files so that a reader, or a kill, never meets half of one."""

import csv
import io
import json
import math
import os
import secrets
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

# What reading a damaged file raises, and then looking up what it should hold.
DAMAGE = (OSError, ValueError, LookupError, TypeError)
# Where a zip archive with no comment states how many members it has, up to 0xFFFF.
_MEMBER_COUNT = -12


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A scratch path that takes the place of `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        yield scratch
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode(errors="replace"))


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with atomic(path) as scratch, scratch.open("wb") as stream:
        np.savez(stream, **arrays)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """The arrays of an archive, or ValueError if any is missing or fails its checksum.

    NumPy alone would trust a damaged header, and zipfile a damaged list of members.
    """
    with path.open("rb") as stream:
        try:
            stream.seek(_MEMBER_COUNT, os.SEEK_END)
            count, archive = int.from_bytes(stream.read(2), "little"), zipfile.ZipFile(stream)
            is_whole = min(len(archive.namelist()), 0xFFFF) == count and archive.testzip() is None
        except Exception as error:  # zipfile passes on the errors of every decompressor that damage selects
            raise ValueError(f"it is not a zip archive: {error}") from error
        if not is_whole:
            raise ValueError("an array is missing, or fails its checksum")
        stream.seek(0)
        return dict(np.load(stream, allow_pickle=False))


def plain(value: Any) -> Any:
    """In JSON's own types. What is not finite becomes None, since JSON has no NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(plain(value), indent=1, ensure_ascii=False) + "\n")


class Sheet(NamedTuple):
    """A table of exact values: numbers, text, or None for an empty cell."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A spreadsheet would run text that starts like a formula, so such text gets a leading apostrophe."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) else cell

    text = io.StringIO()
    csv.writer(text).writerows([inert(cell) for cell in row] for part in ([header], rows) for row in part)
    write_text(path, text.getvalue())
