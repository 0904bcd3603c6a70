"""Numbers as people write them in a table. Where a spelling has two readings, neither is guessed."""

import math
import re
from collections.abc import Iterable

from thermo_fd.errors import InputError
from thermo_fd.inputs.data.times import parse_moment

# A workbook's numbers are floats already.
Cell = str | float

# Stands for a workbook's formula whose result was never stored.
UNCOMPUTED = "(a formula with no stored value)"

_MISSING = {"", "na", "n/a", "n.a.", "nan", "#n/a", "null", "none", "missing", "-", "--", "---", "–", "—", "?", "."}
_UNDETECTED = {"nd", "n.d.", "bdl", "bd", "lod", "<lod", "<dl", "<loq"}
_NUMBER = re.compile(r"([<≤]?)([-+]?(?:[0-9][0-9.,]*|[.,][0-9]+))((?:[eEdD][-+]?[0-9]+)?)")
_PLAIN = re.compile(r"[-+]?[0-9]+(\.[0-9]*)?([eE][-+]?[0-9]+)?")
_SPACED_GROUP = re.compile(r"(?<=[0-9])[ \u00a0\u2009\u202f'’](?=[0-9]{3}(?![0-9]))")
_EXACT_UP_TO = 2**53
_STAND_INS = (-999, -9999, -99999)


def _cleaned(text: str) -> str:
    if _PLAIN.fullmatch(text):
        return text
    text = _SPACED_GROUP.sub("", re.sub(r"\s#.*", "", text).replace("\N{MINUS SIGN}", "-").replace("\u200b", ""))
    return re.sub(r"^([<≤])=?\s*", r"\1", text.strip().strip("='\"").strip())


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.strip().casefold() in _MISSING


def is_undetected(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.replace(" ", "").casefold() in _UNDETECTED


def looks_numeric(cell: Cell) -> bool:
    return isinstance(cell, float) or bool(
        _NUMBER.match(_cleaned(cell)) and not re.search(r"[^\W\deEdD]|/", _cleaned(cell))
    )


def is_value(cell: Cell) -> bool:
    """A number or a time, as opposed to a word."""
    return looks_numeric(cell) or cell == UNCOMPUTED or parse_moment(cell) is not None


def as_written(cell: Cell) -> str:
    """The cell as text. A fraction loses its rounding errors, while a whole number keeps every digit."""
    if isinstance(cell, str):
        return cell.strip()
    return f"{cell:.0f}" if cell.is_integer() and abs(cell) <= _EXACT_UP_TO else f"{cell:.15g}"


def number_cell(number: float) -> Cell:
    """A float, or the digits of a whole number that no float holds, since it may be a label."""
    return str(number) if isinstance(number, int) and abs(number) > _EXACT_UP_TO else float(number)


def _grouped(digits: str, mark: str) -> bool:
    return bool(re.fullmatch(rf"[-+]?[1-9][0-9]{{0,2}}(\{mark}[0-9]{{3}})+", digits))


def decimal_mark(cells: Iterable[tuple[int, Cell]], delimiter: str, where: str) -> str:
    """The file's decimal mark, from the cells that show it. Each cell comes with its line."""
    certain: dict[str, tuple[int, str]] = {}
    doubtful: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        if (
            isinstance(cell, str)
            and (number := _NUMBER.fullmatch(_cleaned(cell)))
            and (marks := re.findall("[.,]", number[2]))
        ):
            if not _grouped(number[2], marks[-1]) or number[3]:
                certain.setdefault(marks[-1], (line, cell))
            elif len(marks) > 1:
                certain.setdefault("." if marks[-1] == "," else ",", (line, cell))
            else:
                doubtful.setdefault(marks[-1], (line, cell))
    remedy = 'Set decimal = "." or decimal = "," in [[observations]], or mend the file.'
    if len(certain) > 1:
        (first, one), (second, other) = sorted(certain.values())
        raise InputError(f"{where}, line {second}: {other!r} has another decimal mark than {one!r} on line {first}.")
    mark = next(iter(certain), "," if delimiter == ";" and "," in doubtful else ".")
    other_mark = "." if mark == "," else ","
    # In a comma-separated file with decimal points, a quoted 1,234 can only be in thousands.
    if other_mark in doubtful and not (certain and delimiter == "," and mark == "."):
        line, cell = doubtful[other_mark]
        raise InputError(
            f"{where}, line {line}: {cell!r} is ambiguous: '{other_mark}' may mark decimals or thousands. {remedy}"
        )
    return mark


def to_number(cell: Cell, decimal: str, where: str) -> tuple[float, bool]:
    """The value, NaN if it is missing, and whether it was written as an upper limit, like <0.01."""
    if is_missing(cell):
        return math.nan, False
    if cell == UNCOMPUTED:
        raise InputError(
            f"{where}: this is a formula with no stored value. Open the workbook in a spreadsheet, "
            "recalculate it, and save it."
        )
    value, below = cell, False
    if isinstance(value, str):
        number, group = _NUMBER.fullmatch(_cleaned(value)), "." if decimal == "," else ","
        whole, _, fraction = number[2].partition(decimal) if number else ("", "", "")
        if not number or re.search("[.,]", fraction) or (group in whole and not _grouped(whole, group)):
            raise InputError(f"{where}: {value[:40]!r} is not a number. Leave a missing value empty, or write NA.")
        value, below = (
            float(f"{whole.replace(group, '')}.{fraction}0{number[3].lower().replace('d', 'e')}"),
            bool(number[1]),
        )
    if not math.isfinite(value) or value in _STAND_INS:
        raise InputError(
            f"{where}: {str(cell)[:40]} cannot be a measurement. Leave a missing value empty, or write NA."
        )
    return value, below
