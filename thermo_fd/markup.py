"""Numbers and tables as text and as HTML. A user's own text is always escaped."""

import json
import math
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any, NamedTuple, Self


class Table(NamedTuple):
    """`brief` tables are also shown in the terminal."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    brief: bool = True


# What a result is told in: sentences and tables.
Items = Iterator[str | Table]


class Shown(str):
    """A cell as a reader sees it, with the exact values behind it for a spreadsheet.

    Each key is added to the title of the cell's column, so {"": 1.25, "error": 0.03} makes two columns.
    """

    exact: Mapping[str, Any]

    def __new__(cls, text: str, exact: Mapping[str, Any] | None = None) -> Self:
        own = super().__new__(cls, text)
        own.exact = {"": text} if exact is None else exact
        return own


def shown(cell: Any) -> str:
    if isinstance(cell, list):
        return " to ".join(map(shown, cell))
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    return "undefined" if cell is None else f"{cell + 0.0:.6g}" if isinstance(cell, float) else str(cell)


def rough(number: float | None, digits: int = 3) -> str:
    return Shown("undefined" if number is None else f"{number:.{digits}g}", {"": number})


def rounded(value: float | None, error: float | None) -> str:
    """To the place of the error's second digit, and to at most eight digits."""
    return Shown(_rounded(value, error), {"": value})


def _rounded(value: float | None, error: float | None) -> str:
    if not (value and error and math.isfinite(value) and math.isfinite(error)):
        return shown(value)
    place = math.floor(math.log10(float(f"{error:.2g}"))) - 1
    if not (value := round(value, -place)):
        return "0"
    digits = min(8, math.floor(math.log10(abs(value))) - place + 1)
    return f"{value:.0f}" if place >= 0 and abs(value) < 1e6 else f"{value:#.{digits}g}".replace(".e", "e")


def with_error(value: float | None, error: float | None) -> str:
    exact = {"": value, "error": error}
    if value is None or error is None:
        return Shown(shown(value), exact)
    error = error and max(error, 1e-7 * abs(value))  # digits past that are rounding
    return Shown(f"{rounded(value, error)} ± {rounded(error, error)}", exact)


def ranked(values: dict[str, float | None]) -> list[str]:
    return sorted(values, key=lambda name: -abs(values[name] or 0))


def error_part(error: float | None) -> str:
    return Shown("not checked", {"": None}) if error is None else rough(error, 2)


def printable(text: str) -> str:
    """Control characters in a user's name must not steer the terminal."""
    return "".join(c if c.isprintable() or unicodedata.category(c) == "Zs" else repr(c)[1:-1] for c in text)


def flattened(tables: Mapping[str, Any], prefix: str = "") -> list[tuple[str, str]]:
    """Each dotted key with its value."""
    rows = []
    for name, value in tables.items():
        if isinstance(value, Mapping):
            rows += flattened(value, f"{prefix}{name}.")
        else:
            rows.append((prefix + name, json.dumps(value, default=str, ensure_ascii=False)))
    return rows


def _html_cell(tag: str, text: str) -> str:
    """A sentence may wrap, but a number must stay on one line."""
    style = ' style="white-space: nowrap"' if tag == "td" and len(text) < 40 else ""
    return f"<{tag}{style}>{escape(text)}</{tag}>"


def html_table(table: Table) -> str:
    rows = [("th", table.header), *(("td", row) for row in table.rows)]
    body = "\n".join("<tr>" + "".join(_html_cell(tag, shown(cell)) for cell in row) + "</tr>" for tag, row in rows)
    return f'<h2>{escape(table.title)}</h2><div class="scroll"><table>\n{body}\n</table></div>'


def text_table(table: Table, most_rows: int) -> list[str]:
    cells = [[printable(shown(cell)) for cell in row] for row in (table.header, *table.rows[:most_rows])]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [printable(table.title), *("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)]
    return lines + [f"  and {len(table.rows) - most_rows} more"] * (len(table.rows) > most_rows)
