"""Finding named columns in a data file, however it was laid out."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from thermo_fd.errors import InputError, nearest
from thermo_fd.inputs.data.cells import Cell, as_written, is_missing, is_value, looks_numeric
from thermo_fd.inputs.data.comments import COMMENT, is_marked, sort_marked, without_mark
from thermo_fd.inputs.data.formats import Row, Rows, readings_of
from thermo_fd.inputs.data.times import parse_moment
from thermo_fd.inputs.units.headers import Heading, has_a_unit, is_a_unit, without_unit
from thermo_fd.model.settings.observations import DataFile, GivenTable

_UNIT = re.compile(r"\s*(\((?:[^()]|\([^()]*\))*\)|\[[^\[\]]*\])\s*$")
_BY_POSITION = re.compile("column([1-9][0-9]{0,3})")
_STATISTIC = re.compile(
    r"(mean|average|avg|median|sd|s_d|std|std_?dev|st_?dev|standard_(deviation|error)|sem?|variance|var|r?sd|cv"
    r"|min|max|minimum|maximum|sum|total|count|n)(_(value|of_.*|n_\d+))?"
)
# The header is sought among this many rows, as a logger's preamble may be long.
_HEADER_WITHIN = 20_000
# Past this many rows of numbers, no header is to be expected.
_NUMBERS_BEFORE_HEADER = 1000

# The names that the formulas would read, if a given row were the header.
Needed = Callable[[Sequence[Cell]], list[str]]
Found = TypeVar("Found")
_known: ContextVar[dict[Hashable, Any] | None] = ContextVar("what has been read", default=None)


@contextmanager
def reading_once() -> Iterator[None]:
    """Within this, a file is parsed once, however many tables and experiments read it."""
    known = _known.get()
    token = _known.set({} if known is None else known)
    try:
        yield
    finally:
        _known.reset(token)


def once(key: Hashable, read: Callable[[], Found]) -> Found:
    if (known := _known.get()) is None:
        return read()
    if key not in known:
        known[key] = read()
    return known[key]


@dataclass(eq=False)
class Columns:
    """The wanted cells of each data row, with its line. `headings` has what stands above each column's numbers.

    The other lists have the lines that were passed over: text, rows that are commented out, summaries such as a mean,
    and the header again. `stray_units` has those with units that come among the data, or under only some columns.
    """

    names: list[str]
    delimiter: str
    header: Sequence[Cell]
    headings: dict[str, Heading]
    rows: list[Row] = field(default_factory=list)
    notes: list[int] = field(default_factory=list)
    commented_out: list[int] = field(default_factory=list)
    summaries: list[int] = field(default_factory=list)
    repeated_headers: list[int] = field(default_factory=list)
    stray_units: list[int] = field(default_factory=list)


class _Header(NamedTuple):
    """`line` is where the data start after. A file with no header has blank `cells`."""

    line: int
    cells: list[Cell]
    names: list[str]

    @property
    def absent(self) -> list[str]:
        return [name for name in self.names if not matches(self.cells, name)]


@lru_cache(4096)
def plain_name(cell: Cell) -> str:
    """A header as a formula would spell it: 'Pore Volumes' is pore_volumes."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", as_written(cell)).casefold()).strip("_")


@lru_cache(4096)
def _spellings(cell: Cell) -> list[str]:
    """From the strictest to the loosest. A number has only one, or 2.54 would pass for 254."""
    text = as_written(cell)
    bare = plain_name(_UNIT.sub("", unicodedata.normalize("NFKC", text)))
    if looks_numeric(cell):
        return [text] * 5
    return [text, plain_name(text), bare, bare.replace("_", ""), plain_name(without_unit(text)).replace("_", "")]


def matches(header: Sequence[Cell], name: str) -> list[int]:
    """The columns that a name could mean, by the strictest spelling that finds any, or else by position."""
    wanted = [name, *[plain_name(name)] * 2, *[plain_name(name).replace("_", "")] * 2]
    spelled = list(map(_spellings, header))
    found = ([k for k, cell in enumerate(spelled) if cell[level] == wanted[level] != ""] for level in range(5))
    position = _BY_POSITION.fullmatch(name)
    return next(filter(None, found), [int(position[1]) - 1] if position and int(position[1]) <= len(header) else [])


def _is_a_count(cells: Sequence[Cell], most: int) -> bool:
    numbers = [as_written(cell) for cell in cells if looks_numeric(cell)]
    return all(re.fullmatch(r"\d{1,9}([.,]0*)?", n) and int(re.split("[.,]", n)[0]) <= most for n in numbers)


def _names_in(column: Sequence[Cell], statistics: Sequence[int]) -> set[Cell]:
    """The words that name a run or a sample, such as N or SE, though they are at the positions of `statistics`."""
    counts, labels = Counter(column), {column[position] for position in statistics}
    # Nobody gives one statistic twice running.
    names = {word for word, below in itertools.pairwise(column) if word == below}
    if all(len(as_written(label)) <= 3 and plain_name(label) not in ("avg", "sum") for label in labels):
        usual = max((count for word, count in counts.items() if word not in labels and word != ""), default=0)
        names |= {label for label in labels if counts[label] >= usual - 1 > 0}
    return names


def _named_statistics(rows: Sequence[Row]) -> set[int]:
    named: dict[int, list[int]] = {}
    for position, (_, cells) in enumerate(rows):
        for k, cell in enumerate(cells):
            word = plain_name(_UNIT.sub("", cell)) if isinstance(cell, str) and cell[:1].isalpha() else ""
            if _STATISTIC.fullmatch(word) and (word != "n" or _is_a_count(cells, position)):
                named.setdefault(k, []).append(position)
    found: set[int] = set()
    for k, positions in named.items():
        column = [cells[k] if k < len(cells) else "" for _, cells in rows]
        names = _names_in(column, positions)
        positions = [position for position in positions if column[position] not in names]
        # A word that labels rows from the start, or most rows, is a unit or the name of a sample.
        labels = [column[position] for position in positions]
        first_word = all(not any(map(is_value, rows[position][1][:k])) for position in positions)
        rare = len(set(labels)) == len(labels) or 3 * len(positions) <= len(rows)
        if 0 not in positions and (first_word or k == 0) and rare:
            found.update(rows[position][0] for position in positions)
    return found


def _words_under_numbers(rows: Sequence[Row]) -> set[int]:
    """A few last rows that begin with a word of their own, such as a mean in any language."""

    def is_word(cell: Cell) -> bool:
        return str(cell)[:1].isalpha() and not is_value(cell) and not is_missing(cell)

    last = list(itertools.takewhile(lambda row: is_word(row[1][0]), reversed(rows)))
    few = 0 < len(last) <= min(6, len(rows) / 2) and len({cells[0] for _, cells in last}) == len(last)
    return {line for line, _ in last} if few and all(is_value(cells[0]) for _, cells in rows[: -len(last)]) else set()


def _require_width(row: Row, width: int, delimiter: str, where: str) -> None:
    """In a workbook a cell beside the table is a note. In a text file it shows that the row was split wrongly."""
    line, cells = row
    if delimiter and (any(cell != "" for cell in cells[width:]) or (delimiter.startswith(" ") and len(cells) != width)):
        hint = " A decimal comma needs quotes, or semicolons between the cells." * (delimiter == ",")
        hint = " Write NA for a missing value." if len(cells) < width else hint
        moments = (parse_moment(f"{day} {time}") for day, time in itertools.pairwise(cells) if ":" in str(time))
        if delimiter.startswith(" ") and len(cells) > width and any(moments):
            hint = " The space splits a date from its time. Join them with a T, or put commas between the cells."
        raise InputError(f"{where}, line {line}: it has {len(cells)} cells, and the header has {width}.{hint}")


def _positions(header: _Header, where: str) -> list[int]:
    found = {name: matches(header.cells, name) for name in header.names}
    for name, columns in found.items():
        if len(columns) > 1:
            raise InputError(
                f"{where}, line {header.line}: {len(columns)} columns are named '{name}'. Rename all but one."
            )
    return [columns[0] for columns in found.values()]


def _is_row_of_units(cells: Sequence[Cell], width: int) -> bool:
    """Whether a comment under the header has one word for each column, and no reading."""
    return len(cells) == width and all(len(str(c).split()) < 2 and (c == "1" or not is_value(c)) for c in cells)


def _without_its_mark(cells: list[Cell], width: int) -> list[Cell]:
    """A # or a % that has a column to itself is a unit."""
    return without_mark(cells) if len(without_mark(cells)) >= width else cells


def _rows_above(header: _Header, rows: Sequence[Row]) -> list[list[Cell]]:
    """The header. Where the columns are named by position, the nearest row of words, by preference one with units."""
    if any(header.cells):
        return [header.cells]
    width = len(header.cells)
    earlier = [_without_its_mark(cells, width) for line, cells in rows if line <= header.line and cells]
    worded = [
        cells for cells in reversed(earlier) if len(cells) >= width and not all(map(_is_a_reading, cells[:width]))
    ]
    worded = [cells for cells in worded if not any(is_value(cell) and cell != "1" for cell in cells)]
    nearest_row = next((cells for cells in worded if _has_units(cells)), worded[0] if worded else header.cells)
    is_bare = any(is_a_unit(as_written(cell)) for cell in nearest_row) and _is_row_of_units(
        nearest_row, len(nearest_row)
    )
    return [header.cells, nearest_row] if is_bare else [nearest_row]


def _is_a_reading(cell: Cell) -> bool:
    return is_value(cell) or is_missing(cell)


def _has_units(cells: Sequence[Cell]) -> bool:
    return any(has_a_unit(as_written(cell)) for cell in cells)


def _data_rows(
    header: _Header, rows: Sequence[Row], delimiter: str, where: str, file: Hashable, source: DataFile
) -> Columns:
    positions, width = _positions(header, where), len(header.cells)
    columns, data, above = Columns(header.names, delimiter, header.cells, {}), list[Row](), _rows_above(header, rows)

    def wanted(cells: list[Cell]) -> list[Cell]:
        return [cells[k] if k < len(cells) else "" for k in positions]

    rows = [row for row in rows if row[0] > header.line]
    read = [position for position, name in zip(positions, header.names, strict=True) if name not in source.by]
    labelled, columns.commented_out = sort_marked(rows, header.cells, read) if source.comments else (set(), [])
    for (line, cells), (_, below) in itertools.pairwise([*rows, (0, [])]):
        filled = [cell for cell in cells if cell != ""]
        if filled and wanted(cells) == wanted(header.cells) and any(wanted(cells)):
            columns.repeated_headers += [line] * bool(data)
            continue
        if not filled or (source.comments and is_marked(cells) and line not in labelled):
            if filled and not data and _is_row_of_units(cells := _without_its_mark(cells, width), width):
                above += [cells] * (
                    (line == header.line + 1 or _has_units(cells)) and any(cells[k] != "1" for k in read)
                )
            continue
        cells = cells[: next((k for k, c in enumerate(cells) if k >= width and COMMENT.match(str(c))), len(cells))]
        numbers = [cell for cell in wanted(cells) if is_value(cell)]
        words = [cell for cell in wanted(cells) if not is_value(cell) and not is_missing(cell)]
        units = not data and (
            not numbers
            or (
                words
                and set(numbers) <= {"1", 1.0}
                and line == header.line + 1
                and len(words) + len(numbers) == len(filled)
                and not set(words).issubset(below)
            )
        )
        remark = not numbers and words and not any(map(is_value, filled))
        beside = not delimiter and all(cell == "" for cell in wanted(cells))
        if units or remark or (delimiter.startswith(" ") and str(cells[0])[:1].isalpha() and len(cells) != width):
            columns.notes += [line] * bool(data or not units)
            is_shifted = delimiter.startswith(" ") and len(cells) != width
            is_new = data and _has_units(wanted(cells)) and wanted(cells) not in map(wanted, above)
            if all(is_a_unit(as_written(cell)) for cell in filled) if is_shifted else is_new:
                columns.stray_units.append(line)
            above += [cells] * bool(units and (len(filled) > 1 or len(as_written(filled[0]).split()) < 2))
        elif not beside:
            _require_width((line, cells), width, delimiter, where)
            data.append((line, cells))
    if not data:
        but = " that are not commented out" * bool(columns.commented_out)
        raise InputError(f"{where}: there are no numbers{but} under the header on line {header.line}.")
    for name, (title, *under) in zip(header.names, zip(*map(wanted, above), strict=True), strict=True):
        columns.headings[name] = Heading(
            as_written(title), [as_written(cell) for cell in under if not is_missing(cell)]
        )
    first = next((k for k, cell in enumerate(header.cells) if cell != ""), 0)
    table = [(line, cells[max(0, first - 1) : width] or [""]) for line, cells in data]
    lines = tuple(line for line, _ in data)
    summaries = once((file, header.line, lines), lambda: _named_statistics(table) | _words_under_numbers(table))
    columns.summaries, columns.rows = (
        sorted(summaries),
        [(line, wanted(c)) for line, c in data if line not in summaries],
    )
    return columns


def _uncommented(cells: list[Cell], below: list[Cell]) -> list[Cell]:
    """A header may be written as a comment. But a lone # over a column of its own is that column's name."""
    return cells if cells[0] == "#" and len(below) >= len(cells) else without_mark(cells)


def _candidates(rows: Rows, needed: Needed, least: int) -> Iterator[_Header]:
    """Each early row of at `least` so many cells as a header.

    Where the columns are named by position, the first row of numbers needs none.
    """
    by_position = [_BY_POSITION.fullmatch(name) for name in needed([])]
    positions = [int(match[1]) - 1 for match in by_position if match] if all(by_position) else []
    rows_of_numbers = 0
    early = itertools.chain(itertools.islice(rows(), _HEADER_WITHIN), [(0, list[Cell]())])
    for (line, cells), (_, below) in itertools.pairwise(early):
        if len(cells) < least or rows_of_numbers > _NUMBERS_BEFORE_HEADER:
            continue
        worded = any(cell != "" and not is_value(cell) for cell in cells)
        rows_of_numbers += not worded
        if positions:
            chosen = [cells[k] for k in positions if k < len(cells)]
            values = sum(map(is_value, chosen))
            is_comment = is_marked(cells) and not len(without_mark(cells)) == len(cells) == len(below)
            if len(chosen) == len(positions) and 2 * values > len(chosen) and not is_comment:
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


def _headers(
    readings: dict[str, Rows], needed: Needed, least: int, tried: list[_Header]
) -> Iterator[tuple[str, _Header]]:
    for label, rows in readings.items():
        for header in _candidates(rows, needed, least):
            if not header.absent:
                yield label, header
                break
            tried.append(header)


def _given_columns(given: GivenTable, needed: Needed, where: str) -> Columns:
    """Nothing is taken for a remark or a statistic here. Its rows count as lines, from one."""
    header = _Header(0, list(given.header), needed(given.header))
    for name in header.absent:
        raise InputError(f"{where}: it has no column '{name}'. {nearest(name, given.header)}")
    positions = dict(zip(header.names, _positions(header, where), strict=True))
    rows = [(k + 1, [given.columns[own][k] for own in positions.values()]) for k in range(len(given.columns[0]))]
    headings = {name: Heading(given.header[own]) for name, own in positions.items()}
    return Columns(header.names, "", given.header, headings, rows)


def _columns_in_file(path: Path, data: DataFile, needed: Needed, where: str) -> Columns:
    file = path, data.sheet, data.encoding, data.lines
    workbook, readings = once(file, lambda: readings_of(path, data))

    def under(label: str, header: _Header) -> Columns:
        rows = once((file, label), lambda: list(readings[label]()))
        return _data_rows(header, rows, "" if workbook else label, where, (file, label), data)

    tried: list[_Header] = []
    errors = []
    # A wrong delimiter makes each line one cell. Such lines are slow to rule out, so they are looked at last.
    for least in (2, 1) if len(needed([])) > 1 and not workbook else (1,):
        tried.clear()
        found = _headers(readings, needed, least, tried)
        if workbook:
            if len(sheets := dict(found)) > 1:
                titles = ", ".join(map(repr, sheets))
                raise InputError(f"{where}: the sheets {titles} all have the columns. Choose one with `sheet`.")
            found = iter(sheets.items())
        for label, header in found:
            try:
                return once(
                    (file, label, header.line, *header.names, data.by, data.comments), partial(under, label, header)
                )
            except InputError as error:
                errors.append(error)
                if not label.startswith(" "):
                    break
        if errors:
            raise errors[-1]
    raise InputError(f"{where}: {_complaint(tried, needed([]))}")


def place_of(data: DataFile, folder: Path) -> str:
    return data.file if data.given else f"{data.key}.file: {folder / data.file}"


def read_columns(data: DataFile, folder: Path, needed: Needed) -> Columns:
    """The header is the first row that has all the names needed, which also settles the delimiter and the sheet."""
    where = place_of(data, folder)
    if data.given:
        return _given_columns(data.given, needed, where)
    return _columns_in_file(folder / data.file, data, needed, where)
