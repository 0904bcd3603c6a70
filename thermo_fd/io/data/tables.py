"""Finding named columns in a data file, however it was laid out."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from thermo_fd.errors import InputError, nearest
from thermo_fd.io.data.cells import Cell, as_written, is_missing, is_value, looks_numeric
from thermo_fd.io.data.formats import Row, Rows, readings_of

_COMMENT = re.compile(r"\s*[\"']?(#(?![A-Z/0]+[!?]|N/A)|%|//|!)")
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])\s*$")
_BY_POSITION = re.compile("column([1-9][0-9]{0,3})")
_STATISTIC = re.compile(
    r"(mean|average|avg|median|sd|s_d|std|std_?dev|st_?dev|standard_(deviation|error)|sem?|variance|var|r?sd|cv"
    r"|min|max|minimum|maximum|sum|total|count|n)(_(value|of_.*|n_\d+))?"
)
# The header is sought among this many rows, and not past this many rows of numbers.
_HEADER_WITHIN, _NUMBERS_BEFORE_HEADER = 20_000, 1000

# The names that the formulas would read, if a given row were the header.
Needed = Callable[[Sequence[Cell]], list[str]]


@dataclass
class Columns:
    """The wanted cells of each data row, with its line.

    The other lists have the lines that were passed over: text, summaries such as a mean, and the header again.
    """

    names: list[str]
    delimiter: str
    rows: list[Row] = field(default_factory=list)
    notes: list[int] = field(default_factory=list)
    summaries: list[int] = field(default_factory=list)
    repeated_headers: list[int] = field(default_factory=list)


class _Header(NamedTuple):
    """`line` is where the data start after. A file with no header has blank `cells`."""

    line: int
    cells: list[Cell]
    names: list[str]

    @property
    def absent(self) -> list[str]:
        return [name for name in self.names if not matches(self.cells, name)]


def plain_name(cell: Cell) -> str:
    """A header as a formula would spell it: 'Pore Volumes' is pore_volumes."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", as_written(cell)).casefold()).strip("_")


def _spellings(cell: Cell) -> list[str]:
    """From the strictest to the loosest. A number has only one, or 2.54 would pass for 254."""
    text = as_written(cell)
    bare = plain_name(_UNIT.sub("", text))
    return [text] * 4 if looks_numeric(cell) else [text, plain_name(text), bare, bare.replace("_", "")]


def matches(header: Sequence[Cell], name: str) -> list[int]:
    """The columns that a name could mean, by the strictest spelling that finds any, or else by position."""
    wanted, spelled = [name, *[plain_name(name)] * 2, plain_name(name).replace("_", "")], list(map(_spellings, header))
    found = ([k for k, cell in enumerate(spelled) if cell[level] == wanted[level] != ""] for level in range(4))
    position = _BY_POSITION.fullmatch(name)
    return next(filter(None, found), [int(position[1]) - 1] if position and int(position[1]) <= len(header) else [])


def _summary_rows(rows: Sequence[Row]) -> set[int]:
    """The lines that hold a statistic of the rows above: named as one, or at the end under a column of numbers."""
    named: dict[int, list[int]] = {}
    for position, (_, cells) in enumerate(rows):
        for k, cell in enumerate(cells):
            if isinstance(cell, str) and cell[:1].isalpha() and _STATISTIC.fullmatch(plain_name(_UNIT.sub("", cell))):
                named.setdefault(k, []).append(position)
    found: set[int] = set()
    for k, positions in named.items():
        # A word that labels rows from the start, or most rows, is a unit or the name of a sample.
        others = {cells[k] for _, cells in rows[: positions[0]] if k < len(cells)}
        labels = [rows[position][1][k] for position in positions]
        first_word = all(not any(map(is_value, rows[position][1][:k])) for position in positions)
        if others and (first_word or k == 0) and (len(set(labels)) == len(labels) or 3 * len(positions) <= len(rows)):
            found.update(rows[position][0] for position in positions)
    worded = len(
        list(
            itertools.takewhile(
                lambda row: str(row[1][0])[:1].isalpha() and not is_value(row[1][0]) and not is_missing(row[1][0]),
                rows[::-1],
            )
        )
    )
    if 0 < worded <= min(6, len(rows) / 2) and all(is_value(cells[0]) for _, cells in rows[:-worded]):
        found.update(line for line, _ in rows[-worded:])
    return found


def _require_width(row: Row, width: int, delimiter: str, where: str) -> None:
    """In a workbook a cell beside the table is a note. In a text file it shows that the row was split wrongly."""
    line, cells = row
    if delimiter and (any(cell != "" for cell in cells[width:]) or (delimiter.startswith(" ") and len(cells) != width)):
        hint = " A decimal comma needs quotes, or semicolons between the cells." * (delimiter == ",")
        hint = " Write NA for a missing value." if len(cells) < width else hint
        raise InputError(f"{where}, line {line}: it has {len(cells)} cells, and the header has {width}.{hint}")


def _positions(header: _Header, where: str) -> list[int]:
    found = {name: matches(header.cells, name) for name in header.names}
    for name, columns in found.items():
        if len(columns) > 1:
            raise InputError(
                f"{where}, line {header.line}: {len(columns)} columns are named '{name}'. Rename all but one."
            )
    return [columns[0] for columns in found.values()]


def _data_rows(header: _Header, rows: Rows, delimiter: str, where: str) -> Columns:
    positions, width, columns = _positions(header, where), len(header.cells), Columns(header.names, delimiter)
    data: list[Row] = []

    def wanted(cells: list[Cell]) -> list[Cell]:
        return [cells[k] if k < len(cells) else "" for k in positions]

    for line, cells in itertools.dropwhile(lambda row: row[0] <= header.line, rows()):
        filled = [cell for cell in cells if cell != ""]
        if filled and wanted(cells) == wanted(header.cells) and any(wanted(cells)):
            columns.repeated_headers += [line] * bool(data)
            continue
        if not filled or (
            _COMMENT.match(str(filled[0])) and not (header.cells[0] == "#" and re.fullmatch(r"#\d+", str(cells[0])))
        ):
            continue
        cells = cells[: next((k for k, c in enumerate(cells) if k >= width and _COMMENT.match(str(c))), len(cells))]
        numbers = [cell for cell in wanted(cells) if is_value(cell)]
        words = [cell for cell in wanted(cells) if not is_value(cell) and not is_missing(cell)]
        units = not data and (
            not numbers
            or (
                words
                and set(numbers) <= {"1", 1.0}
                and line == header.line + 1
                and len(words) + len(numbers) == len(filled)
            )
        )
        remark = not numbers and words and not any(map(is_value, filled))
        beside = not delimiter and all(cell == "" for cell in wanted(cells))
        if units or remark or (delimiter.startswith(" ") and str(cells[0])[:1].isalpha() and len(cells) != width):
            columns.notes += [line] * bool(data or not units)
        elif not beside:
            _require_width((line, cells), width, delimiter, where)
            data.append((line, cells))
    if not data:
        raise InputError(f"{where}: there are no numbers under the header on line {header.line}.")
    first = next((k for k, cell in enumerate(header.cells) if cell != ""), 0)
    summaries = _summary_rows([(line, cells[max(0, first - 1) : width] or [""]) for line, cells in data])
    columns.summaries, columns.rows = (
        sorted(summaries),
        [(line, wanted(c)) for line, c in data if line not in summaries],
    )
    return columns


def _uncommented(cells: list[Cell], below: list[Cell]) -> list[Cell]:
    """A header may be written as a comment. But a lone # over a column of its own is that column's name."""
    mark = _COMMENT.match(str(cells[0]))
    if not mark or (cells[0] == "#" and len(below) >= len(cells)):
        return cells
    first = str(cells[0])[mark.end() :].lstrip("#%/! ")
    return [first, *cells[1:]] if first else cells[1:]


def _candidates(rows: Rows, needed: Needed) -> Iterator[_Header]:
    """Each early row as a header. Where the columns are named by position, the first row of numbers needs none."""
    by_position = [_BY_POSITION.fullmatch(name) for name in needed([])]
    positions = [int(match[1]) - 1 for match in by_position if match] if all(by_position) else []
    rows_of_numbers = 0
    early = itertools.chain(itertools.islice(rows(), _HEADER_WITHIN), [(0, list[Cell]())])
    for (line, cells), (_, below) in itertools.pairwise(early):
        if not cells or rows_of_numbers > _NUMBERS_BEFORE_HEADER:
            continue
        worded = any(cell != "" and not is_value(cell) for cell in cells)
        rows_of_numbers += not worded
        if positions:
            chosen = [cells[k] for k in positions if k < len(cells)]
            values = sum(map(is_value, chosen))
            if len(chosen) == len(positions) and 2 * values > len(chosen) and not _COMMENT.match(str(cells[0])):
                yield _Header(line - 1, [""] * len(cells), needed([]))
            elif all(f"column{k + 1}" in map(plain_name, cells) for k in positions):
                yield _Header(line, cells, needed(cells))
        elif worded or line == 1:
            cells = _uncommented(cells, below)
            yield _Header(line, cells, needed(cells))


def _complaint(tried: Sequence[_Header], names: Sequence[str]) -> str:
    """What is wrong with the row that looks most like the header."""

    def verdict(header: _Header) -> tuple[float, str]:
        words, absent = [plain_name(cell) for cell in header.cells if cell != "" and not is_value(cell)], header.absent
        if not words:
            return 0.1, (
                f"line {header.line} has numbers but no header. Add a row of column names ({', '.join(header.names)}), "
                "or name the columns by position: column1, column2 and so on."
            )
        hint = nearest(absent[0], words)
        likeness = len(header.names) - len(absent) + 0.5 * ("Did you" in hint) + 0.2 + 0.1 * (len(words) > 1)
        return likeness, f"no header has the column '{absent[0]}'. The likeliest is on line {header.line}. {hint}"

    if not tried and names and all(map(_BY_POSITION.fullmatch, names)):
        return f"no row has numbers in {', '.join(names)}."
    likeliest = sorted(tried, key=lambda header: (len(header.absent) - len(header.names), -len(header.cells)))[:300]
    return max(map(verdict, likeliest), key=lambda pair: pair[0], default=(0, "it is empty."))[1]


def read_columns(path: Path, key: str, needed: Needed, sheet: str | None, encoding: str | None) -> Columns:
    """The header is the first row that has all the names needed, which also settles the delimiter and the sheet."""
    (workbook, readings), where = readings_of(path, key, sheet, encoding), f"{key}: {path}"
    found, tried = {}, []
    for label, rows in readings.items():
        for header in _candidates(rows, needed):
            if not header.absent:
                found[label] = header
                break
            tried.append(header)
    if workbook and len(found) > 1:
        raise InputError(
            f"{where}: the sheets {', '.join(map(repr, found))} all have the columns. Choose one with `sheet`."
        )
    errors = []
    for label, header in found.items():
        try:
            return _data_rows(header, readings[label], "" if workbook else label, where)
        except InputError as error:
            errors.append(error)
            if not label.startswith(" "):
                break
    raise errors[-1] if errors else InputError(f"{where}: {_complaint(tried, needed([]))}")
