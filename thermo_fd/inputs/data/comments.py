"""Lines of a table that start like a comment. One with the shape of a row is data with a label, or is reported."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from thermo_fd.inputs.data.cells import Cell, is_missing, is_undetected, is_value
from thermo_fd.inputs.data.formats import Row

COMMENT = re.compile(r"\s*[\"']?(#(?![A-Z/0]+[!?]|N/A)|%|//|!)")


def is_marked(cells: Sequence[Cell]) -> bool:
    """Whether the first cell that is filled starts like a comment."""
    return bool(COMMENT.match(str(next((cell for cell in cells if cell != ""), ""))))


def without_mark(cells: list[Cell]) -> list[Cell]:
    """The cells as they were before the line was commented out."""
    if not (mark := COMMENT.match(str(cells[0]))):
        return cells
    first = str(cells[0])[mark.end() :].lstrip("#%/! ")
    return [first, *cells[1:]] if first else cells[1:]


class Marked(NamedTuple):
    """The marked lines whose first cell is a label such as #3, and the other marked lines that look like rows."""

    labelled: set[int]
    commented_out: list[int]


def sort_marked(rows: Sequence[Row], header: Sequence[Cell], read: Collection[int]) -> Marked:
    """Sort the marked lines under a header, of which the columns at `read` may be read as numbers.

    A mark is part of a label if every row has one, or if rows are numbered as in #3 and none has a bare number.
    """
    if not (marked := [row for row in rows if is_marked(row[1])]):
        return Marked(set(), [])
    plain = [cells for _, cells in rows if not is_marked(cells) and any(map(is_value, cells))]
    numeric = [k for k in read if not plain or any(is_value(cells[k]) for cells in plain if k < len(cells))]

    def is_row(cells: list[Cell]) -> bool:
        own = [cells[k] for k in numeric if k < len(cells)]
        has_enough = sum(map(is_value, own)) >= (1 if len(own) == len(numeric) else 2)
        return has_enough and all(is_value(cell) or is_missing(cell) or is_undetected(cell) for cell in own)

    def is_label(cells: list[Cell]) -> bool:
        first = str(cells[0])
        if is_numbered and re.fullmatch(r"#\d+", first):
            return True
        # It may be a row of another run that was commented out.
        is_copy = COMMENT.match(first[1:]) or not firsts.isdisjoint(without_mark(cells)[:1])
        return (not plain or (is_numbered and first[:1] == "#")) and len(first) > 1 and is_row(cells) and not is_copy

    firsts = {cells[0] for cells in plain}
    has_numbers = any(re.fullmatch(r"#\d+", str(cells[0])) for _, cells in marked)
    has_bare_numbers = any(is_value(cells[0]) for cells in plain if len(cells) == len(header))
    is_numbered = header[0] == "#" or (has_numbers and not has_bare_numbers)
    labelled = {line for line, cells in marked if is_label(cells)}
    rest = (row for row in marked if row[0] not in labelled)
    return Marked(labelled, [line for line, cells in rest if is_row(cells) or is_row(without_mark(cells))])
