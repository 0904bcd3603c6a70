"""Finding named columns in a data file, however it was saved."""

from __future__ import annotations

import csv
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from thermo_fd.errors import InputError, nearest
from thermo_fd.io.data.cells import Cell, is_missing, looks_numeric
from thermo_fd.io.text import read_text, require_file
from thermo_fd.model import limits

_DELIMITERS = ("\t", ";", ",", "|", "  ", " ")
_COMMENT = re.compile(r"\s*[\"']?(#(?![A-Z/0]+[!?]|N/A)|%|//|!)")
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])\s*$")
_HEADER_WITHIN = 300

Row = tuple[int, list[Cell]]


@dataclass(frozen=True)
class Columns:
    """The wanted cells of each data row, with its line. `notes` has the lines of text that were passed over."""

    rows: list[Row]
    notes: list[int]
    delimiter: str


def plain_name(cell: Cell) -> str:
    """A header as a formula would spell it: 'Pore Volumes' is pore_volumes."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", str(cell)).casefold()).strip("_")


def _spellings(cell: Cell) -> list[str]:
    """From the strictest to the loosest."""
    text = str(cell).strip()
    bare = plain_name(_UNIT.sub("", text))
    return [text, plain_name(text), bare, bare.replace("_", "")]


def matches(header: Sequence[Cell], name: str) -> list[int]:
    """The columns that a name could mean, by the strictest spelling that finds any."""
    wanted, spelled = [name, *[plain_name(name)] * 2, plain_name(name).replace("_", "")], list(map(_spellings, header))
    found = ([k for k, cell in enumerate(spelled) if cell[level] == wanted[level] != ""] for level in range(4))
    return next(filter(None, found), [])


def _split(line: str, delimiter: str) -> list[Cell]:
    if delimiter.startswith(" "):
        pattern = r'"[^"]*"|\S+(?: \S+)*' if delimiter == "  " else r'"[^"]*"|(?:[<≤] )?\S+(?: [(\[][^()\[\]]*[)\]])?'
        return [cell.strip('"') for cell in re.findall(pattern, line)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def _logical_lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, where a line break inside a quoted cell does not count."""
    lines, number = text.split("\n"), 0
    while number < len(lines):
        length = 1
        if lines[number].count('"') % 2 and re.search(r'(^|[,;\t|])"[^"]*$', lines[number]):
            length += next((k for k, line in enumerate(lines[number + 1 : number + 6], 1) if line.count('"') % 2), 0)
        yield number + 1, " ".join(lines[number : number + length])
        number += length


def _sheets(path: Path, key: str, sheet: str | None) -> dict[str, list[Row]]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        limits.require_at_most(unpacked, 4 * limits.TABLE_BYTES, f"{key}: {path}", "bytes once unpacked")
        with path.open("rb") as stream:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            if sheet is not None and sheet not in book.sheetnames:
                raise InputError(f"{key}: {path} has no sheet '{sheet}'. {nearest(sheet, book.sheetnames)}")
            sheets = {}
            for page in (page for page in book.worksheets if sheet in (None, page.title)):
                page.reset_dimensions()
                sheets[page.title] = [
                    (line, [float(c) if type(c) in (int, float) else "" if c is None else str(c).strip() for c in row])
                    for line, row in zip(range(1, 2**21), page.iter_rows(values_only=True), strict=False)
                    if any(cell is not None for cell in row)
                ]
            return sheets
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on the errors of its zip and XML readers
        raise InputError(f"{key}: {path} is damaged, or is not an xlsx workbook ({str(error)[:80]}).") from None


def _data_rows(header: Row, rows: Iterator[Row], names: Sequence[str], delimiter: str, where: str) -> Columns:
    positions, width = [], len(header[1])
    for name in names:
        if len(found := matches(header[1], name)) > 1:
            raise InputError(f"{where}, line {header[0]}: {len(found)} columns are named '{name}'. Rename all but one.")
        positions.append(found[0])
    data: list[Row] = []
    notes = []
    for line, cells in rows:
        filled = [cell for cell in cells if cell != ""]
        if not filled or _COMMENT.match(str(filled[0])) or cells == header[1]:
            continue
        cells = cells[: next((k for k, c in enumerate(cells) if k >= width and _COMMENT.match(str(c))), len(cells))]
        wanted = [cells[k] if k < len(cells) else "" for k in positions]
        numbers = [cell for cell in wanted if looks_numeric(cell)]
        words = [cell for cell in wanted if not looks_numeric(cell) and not is_missing(cell)]
        units = not data and (not numbers or (words and set(numbers) <= {"1", 1.0} and line == header[0] + 1))
        remark = not numbers and words and not any(map(looks_numeric, filled))
        if units or remark or (delimiter.startswith(" ") and str(cells[0])[:1].isalpha() and len(cells) != width):
            notes += [line] * bool(data or not units)
        elif any(cell != "" for cell in cells[width:]) or (delimiter.startswith(" ") and len(cells) != width):
            hint = (
                "Write NA for a missing value."
                if len(cells) < width
                else ("A decimal comma needs quotes, or semicolons between the cells." if delimiter == "," else "")
            )
            raise InputError(
                f"{where}, line {line}: it has {len(cells)} cells, and the header has {width}. {hint}".strip()
            )
        else:
            data.append((line, wanted))
    if not data:
        raise InputError(f"{where}: there are no numbers under the header on line {header[0]}.")
    return Columns(data, notes, delimiter)


def read_columns(
    path: Path, key: str, needed: Callable[[Sequence[Cell]], list[str]], sheet: str | None, encoding: str | None
) -> tuple[list[str], Columns]:
    """`needed` gives the names that the formulas would read, if a given row were the header.

    The header is the first row that has them all, which also settles the delimiter and the sheet.
    """
    require_file(path, limits.TABLE_BYTES, key)
    where = f"{key}: {path}"
    with path.open("rb") as stream:
        magic = stream.read(4)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{where} is an old .xls workbook. Save it as .xlsx or CSV.")
    readings: dict[str, Iterator[Row]]
    if workbook := magic == b"PK\x03\x04":
        readings = {title: iter(rows) for title, rows in _sheets(path, key, sheet).items()}
    else:
        text = read_text(path, limits.TABLE_BYTES, key, encoding)
        limits.require_at_most(text.count("\n"), limits.ROWS, where, "lines")
        lines = [(number, line) for number, line in _logical_lines(text) if line.strip()]
        limits.require_at_most(max((len(line) for _, line in lines), default=0), 20_000, where, "characters on a line")
        readings = {delimiter: _rows(lines, delimiter) for delimiter in _DELIMITERS}
    found, closest = [], (0.0, "it is empty.")
    for label, rows in readings.items():
        headers = _headers(rows, needed)
        for header, names, absent in headers:
            if not absent:
                found.append((label, header, names, rows))
                break
            closest = max(closest, _complaint(header, names, absent), key=lambda pair: pair[0])
    if workbook and len(found) > 1:
        raise InputError(
            f"{where}: the sheets {', '.join(repr(f[0]) for f in found)} all have the columns. Choose one with `sheet`."
        )
    errors = []
    for label, header, names, rows in found:
        try:
            return names, _data_rows(header, rows, names, "" if workbook else label, where)
        except InputError as error:
            errors.append(error)
            if not label.startswith(" "):
                break
    raise errors[-1] if errors else InputError(f"{where}: {closest[1]}")


def _rows(lines: Sequence[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    return ((number, _split(line, delimiter)) for number, line in lines)


def _headers(
    rows: Iterator[Row], needed: Callable[[Sequence[Cell]], list[str]]
) -> Iterator[tuple[Row, list[str], list[str]]]:
    """Each early row as a header: the names that it would need, and those that it lacks."""
    for _, (line, cells) in zip(range(_HEADER_WITHIN), rows, strict=False):
        if cells and (mark := _COMMENT.match(str(cells[0]))):
            first = str(cells[0])[mark.end() :].lstrip("#%/! ")
            cells = [first, *cells[1:]] if first else cells[1:]
        if any(cell != "" and not looks_numeric(cell) for cell in cells) or line == 1:
            names = needed(cells)
            yield (line, cells), names, [name for name in names if not matches(cells, name)]


def _complaint(header: Row, names: Sequence[str], absent: Sequence[str]) -> tuple[float, str]:
    """How much the row looks like the header, and what to say if it is the likeliest."""
    line, cells = header
    words = [plain_name(cell) for cell in cells if cell != "" and not looks_numeric(cell)]
    if not words:
        return 0.1, f"line {line} has numbers but no header. Add a row of column names: {', '.join(names)}."
    hint = nearest(absent[0], words)
    return len(names) - len(absent) + 0.5 * ("Did you" in hint) + 0.2 + 0.1 * (len(words) > 1), (
        f"no header has the column '{absent[0]}'. The likeliest is on line {line}. {hint}"
    )
