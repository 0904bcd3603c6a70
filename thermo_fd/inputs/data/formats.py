"""A data file as rows of cells: each sheet of a workbook, or a text file under each delimiter that it might have."""

import csv
import datetime
import re
import sys
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from thermo_fd.errors import InputError, nearest
from thermo_fd.inputs.data.cells import UNCOMPUTED, Cell, number_cell
from thermo_fd.inputs.data.times import as_text
from thermo_fd.inputs.text import read_text, require_file
from thermo_fd.model import limits
from thermo_fd.model.settings.observations import DataFile

_DELIMITERS = ("\t", ";", ",", "|", "  ", " ")
# A workbook's 0, as a number, a time of day and a duration.
_ZEROS = (0.0, "00:00:00", "0.000000 s", UNCOMPUTED)

# A line's number, and its cells.
Row = tuple[int, list[Cell]]
# Gives the rows afresh each time it is called.
Rows = Callable[[], Iterator[Row]]


def _split(line: str, delimiter: str) -> list[Cell]:
    if delimiter.startswith(" "):
        unit = r"[(\[][^()\[\]]*[)\]]"
        # A unit in brackets belongs to the name before it, unless the row has nothing but units.
        word = unit if re.fullmatch(rf"(\s*{unit})+\s*", line) else rf"(?:[<≤] )?\S+(?: {unit})?"
        pattern = r'"[^"]*"|' + (r"\S+(?: \S+)*" if delimiter == "  " and word != unit else word)
        return [cell.strip('"') for cell in re.findall(pattern, line)]
    if delimiter not in line and '"' not in line:
        return [line.strip()]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def _logical_lines(text: str, first: int, last: int) -> Iterator[tuple[int, str]]:
    """Numbered lines, where a line break inside a quoted cell does not count."""
    lines, number = text.split("\n")[:last], first - 1
    while number < len(lines):
        length = 1
        if lines[number].count('"') % 2 and re.search(r'(^|[,;\t|])"[^"]*$', lines[number]):
            length += next((k for k, line in enumerate(lines[number + 1 : number + 6], 1) if line.count('"') % 2), 0)
        yield number + 1, " ".join(lines[number : number + length])
        number += length


def _cell(stored: Any, written: Any, epoch: datetime.datetime) -> Cell:
    if stored.value is None:
        return UNCOMPUTED if written.data_type == "f" and stored.data_type == "n" else ""
    return number_cell(stored.value) if type(stored.value) in (int, float) else as_text(stored.value, epoch)


def _asks_for_recalculation(archive: zipfile.ZipFile) -> bool:
    """openpyxl cannot tell, as it takes a workbook that does not say for one that asks."""
    books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    return any(re.search(rb"""fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false)""", book) for book in books)


def _sheet_rows(values: Any, formulas: Any, epoch: datetime.datetime, never_calculated: bool) -> list[Row]:
    """A program that cannot calculate stores 0 for a formula, unless it was told the values of that column."""
    for page in (values, formulas):
        page.reset_dimensions()
    rows, results = list[Row](), defaultdict[int, list[list[Cell]]](list)
    for line, stored, written in zip(range(1, 2**21), values.iter_rows(), formulas.iter_rows(), strict=False):
        cells = [_cell(*pair, epoch) for pair in zip(stored, written, strict=False)]
        if any(cell != "" for cell in cells):
            rows.append((line, cells))
        for column in (k for k, cell in enumerate(written) if never_calculated and cell.data_type == "f"):
            results[column].append(cells)
    for column, holders in results.items():
        if all(cells[column] in _ZEROS for cells in holders):
            for cells in holders:
                cells[column] = UNCOMPUTED
    return rows


def _sheets(path: Path, key: str, sheet: str | None) -> dict[str, list[Row]]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            limits.require_at_most(unpacked, limits.UNPACKED_BYTES, f"{key}: {path}", "bytes once unpacked")
            stale = _asks_for_recalculation(archive)
        with path.open("rb") as first, path.open("rb") as second:
            book = openpyxl.load_workbook(first, read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(second, read_only=True)
            if sheet is not None and sheet not in book.sheetnames:
                raise InputError(f"{key}: {path} has no sheet '{sheet}'. {nearest(sheet, book.sheetnames)}")
            pages = [page for page in book.worksheets if sheet in (None, page.title)]
            return {page.title: _sheet_rows(page, formulas[page.title], book.epoch, stale) for page in pages}
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on the errors of its zip and XML readers
        raise InputError(f"{key}: {path} is damaged, or is not an xlsx workbook ({str(error)[:80]}).") from None


def _rows(lines: Sequence[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    return ((number, _split(line, delimiter)) for number, line in lines)


def readings_of(path: Path, data: DataFile) -> tuple[bool, dict[str, Rows]]:
    """Whether the file is a workbook, and its rows by the name of each sheet or by each delimiter."""
    key, (first, last) = f"{data.key}.file", data.lines or (1, sys.maxsize)
    require_file(path, limits.TABLE_BYTES, key)
    where = f"{key}: {path}"
    with path.open("rb") as stream:
        magic = stream.read(4)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{where} is an old .xls workbook. Save it as .xlsx or CSV.")
    if magic == b"PK\x03\x04":
        pages = _sheets(path, key, data.sheet).items()
        return True, {title: [row for row in rows if first <= row[0] <= last].__iter__ for title, rows in pages}
    text = read_text(path, limits.TABLE_BYTES, key, data.encoding)
    limits.require_at_most(text.count("\n"), limits.ROWS, where, "lines")
    lines = [(number, line) for number, line in _logical_lines(text, first, last) if line.strip()]
    if data.lines and not lines:
        raise InputError(f"{data.key}.lines: {path} has nothing from line {first} to line {last}.")
    limits.require_at_most(
        max((len(line) for _, line in lines), default=0), limits.LINE_CHARACTERS, where, "characters on a line"
    )
    return False, {delimiter: partial(_rows, lines, delimiter) for delimiter in _DELIMITERS}
