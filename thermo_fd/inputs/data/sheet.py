"""The columns of a data file as numbers, and formulas over them."""

from __future__ import annotations

import contextlib
import copy
import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from thermo_fd.errors import InputError, nearest
from thermo_fd.inputs.data.cells import Cell, as_written, decimal_mark, is_missing, is_undetected, to_number
from thermo_fd.inputs.data.formats import Row
from thermo_fd.inputs.data.tables import matches, once, place_of, read_columns
from thermo_fd.inputs.data.timeline import Timeline
from thermo_fd.inputs.data.times import SECONDS, TimeColumn, parse_moment, spelled
from thermo_fd.inputs.units.conversion import UnitError, parse_unit
from thermo_fd.inputs.units.headers import Conversion, Expectation, Heading, contradiction, conversion
from thermo_fd.model.formulas.expressions import Expression, Origin
from thermo_fd.model.formulas.parser import Vocabulary, parse, text_test
from thermo_fd.model.formulas.separation import Terms, separated
from thermo_fd.model.settings.observations import DataFile
from thermo_fd.model.units import Units

_TEXT_TEST = text_test("", "")
# The role of a formula that gives a parameter starts with this. A row that lacks its cells is still used.
SET = "set."
# Two values of a condition that differ by under this share differ only by rounding.
SAME_VALUE = 1e-9
# Far fewer than what counts as a missing number, since a run may well be called "none" or "Na".
_NO_NAME = ("", "NA", "N/A", "#N/A", "NaN", "nan")
# Each of these roles is in the same unit as another.
_SHARES_UNIT = {"std": "measured", "until": "time", **{f"to[{k}]": f"at[{k}]" for k in range(3)}}


def listed(lines: Sequence[int]) -> str:
    return "line " + ", ".join(map(str, lines[:10])) + ", ..." * (len(lines) > 10)


def left_out(lines: Sequence[int], why: str) -> list[str]:
    return [f"left out {len(lines)} row{'s' * (len(lines) > 1)} {why} ({listed(lines)})."] if len(lines) else []


class NoRows(InputError):
    """The filter leaves nothing."""


def _name_in(cells: Sequence[Cell]) -> str:
    """Empty if a cell is. A spreadsheet's date comes with a midnight that nobody typed."""
    parts = [re.sub(r"(?<=^\d{4}-\d\d-\d\d) 00:00:00$", "", as_written(cell)) for cell in cells]
    return "" if any(part in _NO_NAME for part in parts) else unicodedata.normalize("NFC", " ".join(parts))


def _as_number(name: str) -> float | None:
    return float(name.replace(",", ".")) if re.fullmatch(r"[-+]?\d+([.,]\d*)?", name) else None


def same_name(name: str, known: Collection[str]) -> str | None:
    """The name itself, or else the only one that is the same number: one file has 2.0 where another has 2."""
    if name in known or (number := _as_number(name)) is None:
        return name if name in known else None
    equal = [other for other in known if _as_number(other) == number]
    return equal[0] if len(equal) == 1 else None


def taken_for(name: str, other: str) -> list[str]:
    """A remark if `same_name` has matched two names that may have been meant to differ, such as 1.1 and 1.10."""
    is_whole_number = len({re.sub(r"^(\d+)[.,]0*$", r"\1", spelled) for spelled in (name, other)}) == 1
    text = f"'{name}' was taken for the experiment '{other}', which is the same number. If they are two, rename one."
    return [] if is_whole_number else [text]


def _adds(formula: Expression, name: str) -> bool:
    """Whether the formula is this column, or has it as a term, so that the two have one unit."""
    if not formula.arguments:
        return formula.head == name
    return formula.head in ("+", "negate") and any(_adds(term, name) for term in formula.arguments)


class Layout:
    """The columns of a file that some formulas read. Each formula has a role, such as "time" or "measured".

    A formula may also be a whole header, such as 'C/C0'. `keys` has a role's key in the case, where that differs.
    """

    def __init__(
        self,
        data: DataFile,
        folder: Path,
        formulas: Mapping[str, str],
        parameters: Mapping[str, float],
        vocabulary: Vocabulary,
        keys: Mapping[str, str] | None = None,
    ) -> None:
        self._data, self._parameters, self._vocabulary = data, parameters, vocabulary
        self._formulas = {**formulas, **({"where": data.where} if data.where else {})}
        self._keys = {role: f"{data.key}.{(keys or {}).get(role, role)}" for role in self._formulas}
        self._parsed = {role: self._parse(role) for role in self._formulas}
        self.where = place_of(data, folder)
        try:
            asked = data, folder, tuple(self._formulas.items()), tuple(self._needed([]))
            self._found = once(asked, lambda: read_columns(data, folder, self._needed))
        except InputError as error:
            causes = [str(problem) for problem in self._parsed.values() if isinstance(problem, InputError)]
            raise InputError(" ".join([str(error), *causes])) from None

    def _parse(self, role: str) -> Expression | InputError:
        try:
            # A column may have the name of a parameter in a curve, so here each curve is just its numbers.
            curves = {name: replace(curve, terms=()) for name, curve in self._vocabulary.curves.items()}
            anything = Vocabulary(None, curves=curves, comparisons=role == "where")
            return parse(self._formulas[role], anything, self._keys[role])
        except InputError as error:
            return error

    def _expression(self, role: str, header: Sequence[Cell]) -> Expression:
        """A column wins over a definition or a parameter of the same name."""
        text, parsed = self._formulas[role], self._parsed[role]
        # A number is a constant, except that no constant is measured: so there it is the name of a column.
        may_be_header = role == "measured" or re.search(r"[^\d.e+-]", text) or (role == "std" and text.isdigit())
        is_header = may_be_header and text.casefold() in {as_written(cell).casefold() for cell in header}
        if isinstance(parsed, InputError) or is_header:
            return Expression(text)
        if role == "measured" and not parsed.names:
            return Expression(as_written(float(parsed.evaluate({}))))
        definitions = self._vocabulary.definitions
        return parsed.substitute_all(
            {n: definitions[n] for n in parsed.names & definitions.keys() if not matches(header, n)}
        )

    def _needed(self, header: Sequence[Cell]) -> list[str]:
        names: set[str] = set()
        for role, text in self._formulas.items():
            used = self._expression(role, header).names
            names |= used if used == {text} else {name.partition(_TEXT_TEST)[0] for name in used}
        columns = {name for name in names if name not in self._parameters or matches(header, name)}
        return sorted(columns.union(self._data.by))

    def _grouped(self) -> dict[str, list[Row]]:
        groups, positions = defaultdict(list), [self._found.names.index(name) for name in self._data.by]
        spelled_as: dict[str, list[str]] = {}
        for row in self._found.rows:
            groups[name := _name_in(cells := [row[1][k] for k in positions])].append(row)
            if name and len(cells) > 1 and spelled_as.setdefault(name, parts := list(map(as_written, cells))) != parts:
                raise InputError(
                    f"{self.where}, line {row[0]}: {parts} and {spelled_as[name]} both give the name '{name}'."
                )
        return dict(groups)

    @property
    def groups(self) -> dict[str, list[Row]]:
        """The rows of each value of `by`, in the order of the file. Those that have no value are under ""."""
        return once((self._found, self._data.by), self._grouped)

    def _words_in(self, name: str) -> dict[str, str]:
        position = self._found.names.index(name)
        cells = (as_written(cells[position]) for _, cells in self._found.rows)
        return once((self._found, name), lambda: {cell: cell.casefold() for cell in cells})

    def _decimal_of(self, rows: Iterable[Row]) -> str:
        numeric = [k for k, name in enumerate(self._found.names) if name not in self._data.by]
        cells = ((line, cells[k]) for line, cells in rows for k in numeric)
        return decimal_mark(cells, self._found.delimiter, self.where)

    def _decimal_of_all(self) -> str | None:
        with contextlib.suppress(InputError):
            return self._decimal_of(self._found.rows)
        return None


class Sheet(Layout):
    """The rows that pass the file's filter: all of them, or those of one `group`. A group is read as if it were a file.

    `origin` is what t = 0 stands for, if the role "time" reads clock times or dates.
    `guesses_of_durations` has the remarks which say that what may be times of day was read as durations.
    Columns are converted to the base `units`, and checked against what is `expected` of a role that has them as terms.
    """

    def __init__(
        self, *layout: Any, group: str | None, units: Units, expected: Mapping[str, Expectation] | None = None
    ) -> None:
        super().__init__(*layout)
        self._group, self._units, self._expected = group, units, expected or {}
        for column, _ in (pair for pair in self._data.column_units if not matches(self._found.header, pair[0])):
            hint = nearest(column, map(as_written, self._found.header))
            raise InputError(f"{self._data.key}.column_units.{column}: {self._data.file} has no such column. {hint}")
        self._take_rows()

    def counted_from(self, origin: Origin) -> Sheet:
        """The same file with another t = 0."""
        assert self.origin is not None
        other, text = copy.copy(self), spelled(origin.seconds, origin.dated and self.origin.dated, origin.zone)
        other._data = replace(self._data, time_origin=text)
        vars(other).pop("_decimal", None)
        other._take_rows()
        other.origin = origin
        return other

    def _take_rows(self) -> None:
        data, found = self._data, self._found
        self.origin: Origin | None = None
        self.guesses_of_durations: list[str] = []
        self._origin_text, self._conversions = data.time_origin, dict[str, Conversion]()
        rows = found.rows if self._group is None else self.groups[self._group]
        self.lines = np.array([line for line, _ in rows])
        self._cells = {name: [cells[k] for _, cells in rows] for k, name in enumerate(found.names)}
        self.remarks = left_out(found.notes, "with text and no numbers")
        self.remarks += [
            f"{remark} If a mark is part of a label, set {data.key}.comments = false."
            for remark in left_out(found.commented_out, "marked as a comment")
        ]
        self.remarks += left_out(found.summaries, "with a statistic of the rows above, such as their mean")
        if data.where:
            self._filter()
        if (
            found.repeated_headers
            and self._group is None
            and self.lines[0] < found.repeated_headers[-1]
            and self.lines[-1] > found.repeated_headers[0]
        ):
            self.remarks.append(
                f"the header comes again ({listed(found.repeated_headers)}), and the rows under it were merged with "
                "those above. If that is another run, give it a file and an experiment of its own."
            )
        for line in (line for line in found.stray_units if self._units.base and line < self.lines[-1]):
            raise InputError(
                f"{self.where}, line {line}: the units here differ from those above, or are not one for each column. "
                f"Give every column a unit or a dash, or read each part in a table of its own with {data.key}.lines."
            )
        self.below = np.zeros(len(self.lines), dtype=bool)
        self.undetected = self.below.copy()
        self._columns = self._read([role for role in self._formulas if role != "where" and not role.startswith(SET)])
        for role in (role for role in self._formulas if role.startswith(SET)):
            for name in sorted(self._role(role).names & self._cells.keys()):
                self._converted(name)
        self._compare_units()

    def _role(self, role: str) -> Expression:
        return self._expression(role, list(self._cells))

    def parameters_in(self, role: str) -> frozenset[str]:
        formula = self._role(role)
        in_curves = (node.curve.parameters for node in formula.walk() if node.curve)
        return formula.names.difference(self._cells).intersection(self._parameters).union(*in_curves)

    def terms_of(self, role: str) -> Terms | None:
        """A role's values as formulas in the parameters, each times an array, or None if they have no such form."""
        return separated(self._role(role), self.parameters_in(role), self._columns)

    def _place(self, row: int, name: str) -> str:
        return f"{self.where}, line {self.lines[row]}, column {name}"

    @cached_property
    def _decimal(self) -> str:
        """A group's own few rows may not show the mark."""
        known = self._data.decimal
        if not known and self._group is not None:
            known = once((self._found, self._data.by, "decimal"), self._decimal_of_all)
        return known or self._decimal_of(
            zip(self.lines.tolist(), map(list, zip(*self._cells.values(), strict=True)), strict=True)
        )

    def _heading(self, name: str) -> Heading:
        header = self._found.header
        stated = (unit for column, unit in self._data.column_units if matches(header, column) == matches(header, name))
        return self._found.headings[name]._replace(stated=next(stated, None))

    def _converted(self, name: str) -> Conversion:
        """How a column of numbers gets into the base units. What is doubtful about that joins the remarks."""
        if name not in self._conversions:
            roles = (role for role in self._formulas if role in self._expected and _adds(self._role(role), name))
            for expected in [self._expected[role] for role in roles] or [Expectation()]:
                self._conversions.setdefault(name, self._conversion(name, expected))
        return self._conversions[name]

    def _conversion(self, name: str, expected: Expectation) -> Conversion:
        heading, remedy = self._heading(name), f"{self._data.key}.column_units"
        column = f"column {heading.title or name!r}"
        if not self._units.base:
            self.remarks += [f"{column}: {remark}"] if (remark := contradiction(heading, expected)) else []
            return Conversion()
        try:
            own = conversion(heading, expected.dimension, self._units)
        except UnitError as error:
            raise InputError(f"{self.where}, {column}: {error} Or give its unit in {remedy}.") from None
        self.remarks += [f"{column}: {own.remark} Its unit may be given in {remedy}."] if own.remark else []
        return own

    def conversion_of(self, role: str) -> Conversion | None:
        """That of a role which is just one column of numbers."""
        return self._conversions.get(str(self._role(role).head)) if role in self._formulas else None

    def terms_in(self, role: str) -> dict[str, Conversion]:
        """The columns of numbers that a role adds up, which must have one unit."""
        names = self._conversions if role in self._formulas else ()
        return {name: self._conversions[name] for name in names if _adds(self._role(role), name)}

    def require_alike(self, columns: Mapping[str, Conversion]) -> None:
        """Refuse columns of one meaning whose dimensions differ, and remark on one that was left as it is."""
        remedy = f"in its header, or in {self._data.key}.column_units"
        for (name, own), (other, its) in itertools.permutations(columns.items(), 2):
            if own.dimension and its.dimension and own.dimension != its.dimension:
                raise InputError(
                    f"{self.where}: column {name!r} is {own.dimension}, but {other!r} is {its.dimension}. "
                    "They must be alike. For a relative error, multiply by the measured column."
                )
            if own == Conversion() and its.factor != 1:
                text = f"column {name!r} has no unit, so it was not converted as {other!r} was. Give its unit {remedy}."
                self.remarks += [text] * (text not in self.remarks)

    def _compare_units(self) -> None:
        for role in self._formulas:
            other = _SHARES_UNIT.get(role, role)
            is_shared = self._expected.get(role) == self._expected.get(other)
            self.require_alike(self.terms_in(role) | (self.terms_in(other) if is_shared else {}))

    def _numbers(self, name: str, limits_allowed: bool) -> np.ndarray:
        values = np.empty(len(self.lines))
        for row, cell in enumerate(self._cells[name]):
            if limits_allowed and is_undetected(cell):
                values[row], self.undetected[row] = 1.0, True
                continue
            values[row], below = to_number(cell, self._decimal, self._place(row, name))
            if below and not limits_allowed:
                raise InputError(
                    f"{self._place(row, name)}: only a measured value can be written as a limit, like {cell!r}."
                )
            self.below[row] |= below
        conversion, heading = self._converted(name), self._heading(name)
        is_in_percent = (
            conversion.factor == 0.01 and "%" in "".join([heading.title, *heading.below]) and not heading.stated
        )
        if is_in_percent and not (self._found.delimiter or self._data.given) and np.nanmax(values, initial=0) <= 2:
            raise InputError(
                f"{self.where}, column {heading.title!r}: a workbook holds 0.2 for a cell that it shows as 20%, and "
                f'these numbers may be such. Say which they are in {self._data.key}.column_units: "1" or "%".'
            )
        return conversion.applied(values)

    def _time_column(self, name: str) -> tuple[np.ndarray, TimeColumn] | None:
        """The rows that have a value and those values, if the column holds times and not plain numbers."""
        rows = [row for row, cell in enumerate(self._cells[name]) if not is_missing(cell)]
        moments = [parse_moment(self._cells[name][row]) for row in rows[:50]]
        if 2 * sum(moment is not None for moment in moments) <= len(moments):
            return None
        if self._data.time_unit is None and not self._units.base:
            raise InputError(
                f"{self._place(rows[0], name)}: {self._cells[name][rows[0]]!r} is a duration, a clock time or a date. "
                f'Give {self._data.key}.time_unit = "s", "min", "h" or "d": the unit of time in the case.'
            )
        found = []
        for row in rows:
            if (moment := parse_moment(cell := self._cells[name][row])) is None:
                raise InputError(f"{self._place(row, name)}: {cell!r} is not a time, as others in its column are.")
            found.append(moment)
        places = [self._place(row, name) for row in rows]
        return np.array(rows), TimeColumn(found, places, self._data.date_order, self._data.key)

    def _written_order(self, role: str) -> list[str]:
        """The columns that a role reads, from left to right in its formula."""
        leaves = reversed([node.head for node in self._role(role).walk() if not node.arguments])
        return [str(name) for name in dict.fromkeys(leaves) if name in self._cells]

    def _times(self, roles: Sequence[str]) -> dict[str, np.ndarray]:
        """The columns of these roles that hold times, in the case's unit and from its origin, which "time" sets."""
        read = {role: self._written_order(role) for role in ["time", "until", "where"] if role in ("time", *roles)}
        if "time" not in roles and not any(map(self._time_column, read["where"])):
            return {}  # the rows that the filter drops may hold anything, even as their time
        names = dict.fromkeys(name for columns in read.values() for name in columns)
        if not (columns := {name: found for name in names if (found := self._time_column(name))}):
            return {}
        data = replace(self._data, time_origin=self._origin_text)
        timeline = Timeline(columns, read, len(self.lines), data)
        self.remarks += timeline.remarks
        for heading in map(self._heading, columns):
            if re.search(r"[(\[]\s*(min|(min|mm?)\s*:\s*(s|ss|sec))\s*[)\]]", heading.title, re.IGNORECASE):
                self.remarks.append(
                    f"column {heading.title!r}: a time such as 1:30 is read as hours and minutes. For minutes and "
                    "seconds, write 0:01:30."
                )
        self.guesses_of_durations = timeline.remarks * timeline.guessed_durations
        if overlong := self.lines[timeline.overlong_rows()].tolist():
            self.remarks.append(
                f"`until` is earlier in the day than `time`, so it was taken for the next day, over 12 hours later "
                f"({listed(overlong)}). If that is wrong, correct it, and use a 24-hour clock or AM and PM."
            )
        if timeline.origin is not None:
            self.origin = timeline.origin._replace(certain=self._data.time_origin is not None)
        unit = SECONDS[data.time_unit] if data.time_unit else parse_unit(self._units.base["time"]).size
        return {name: seconds / unit for name, seconds in timeline.seconds.items()}

    def _read(self, roles: Sequence[str]) -> dict[str, np.ndarray]:
        names = sorted({name for role in roles for name in self._role(role).names} & self._cells.keys())
        times = self._times(roles)
        if self._data.time_origin is not None and not times and "time" in roles:
            raise InputError(
                f"{self._data.key}.time_origin: it is for clock times and dates, but the file has plain numbers. "
                f"Subtract the origin in {self._keys['time']} instead."
            )
        measured = self._role("measured").names if "measured" in roles else ()
        return {name: times[name] if name in times else self._numbers(name, name in measured) for name in names}

    def _text_tests(self) -> dict[str, np.ndarray]:
        tests = {}
        for test in (name for name in self._role("where").names if name not in self._cells and _TEXT_TEST in name):
            name, _, text = test.partition(_TEXT_TEST)
            cells = [as_written(cell) for cell in self._cells[name]]
            # Names that differ only in their case are two experiments, so there an exact spelling means just one.
            words = self._words_in(name)
            fold = str if name in self._data.by and text.strip() in words else str.casefold
            tests[test] = np.array([fold(cell) == fold(text.strip()) for cell in cells], dtype=float)
            if text.strip().casefold() not in words.values():
                self.remarks.append(f"no row has {name} = {text!r}. {nearest(text, words)}")
        return tests

    def _filter(self) -> None:
        """Rows are dropped before their other cells are read, so a row that is left out may hold anything."""
        self.below, self.undetected = np.zeros((2, len(self.lines)), dtype=bool)
        columns = self._read(["where"]) | self._text_tests()
        verdict = np.broadcast_to(self._role("where").evaluate({**self._parameters, **columns}), len(self.lines))
        undecided = np.isnan([verdict, *columns.values()]).any(axis=0)
        self.remarks += left_out(self.lines[undecided].tolist(), "for which `where` has no value")
        if not (keep := (verdict != 0) & ~undecided).any():
            raise NoRows(" ".join([f"{self._keys['where']}: it leaves no row of {self._data.file}.", *self.remarks]))
        if self.origin is not None and self._role("time").names & self._role("where").names & self._cells.keys():
            # A filter on the time itself must not move t = 0.
            self._origin_text = spelled(self.origin.seconds, self.origin.dated, self.origin.zone)
        self.lines = self.lines[keep]
        self._cells = {name: [cells[row] for row in np.flatnonzero(keep)] for name, cells in self._cells.items()}
        vars(self).pop("_decimal", None)

    def condition(self, role: str) -> float | None:
        """The one value that a formula has on these rows. It may be given on some of them alone, or on none."""
        expression = self._role(role)
        columns = {name: self._numbers(name, False) for name in expression.names & self._cells.keys()}
        values = np.broadcast_to(expression.evaluate({**self._parameters, **columns}), len(self.lines))
        given = ~np.isnan([np.zeros(len(values)), *columns.values()]).any(axis=0)
        values, lines = values[given], self.lines[given]
        for line in lines[~np.isfinite(values)]:
            raise InputError(f"{self.where}, line {line}: {self._keys[role]} is undefined or infinite.")
        for row in np.flatnonzero(~np.isclose(values, values[:1], rtol=SAME_VALUE, atol=0)):
            raise InputError(
                f"{self.where}, line {lines[row]}: {self._keys[role]} is {values[row]:.12g} here, but "
                f"{values[0]:.12g} on line {lines[0]}. An experiment has one value. For one that changes, use a curve."
            )
        return float(values[0]) if len(values) else None

    @property
    def complete(self) -> np.ndarray:
        return np.asarray(~np.isnan(list(self._columns.values())).any(axis=0))

    def require(self, good: np.ndarray, cause: str, values: np.ndarray) -> None:
        if (bad := ~good & self.complete).any():
            row = bad.argmax()
            raise InputError(f"{self.where}, line {self.lines[row]}: {cause.replace('{}', str(values[row].tolist()))}")

    def evaluate(self, role: str) -> np.ndarray:
        if not np.any(self.complete):
            raise InputError(f"{self.where}: no row has a value in every column that is used.")
        values = np.broadcast_to(self._role(role).evaluate({**self._parameters, **self._columns}), len(self.lines))
        self.require(np.isfinite(values), f"{self._keys[role]} is undefined or infinite.", values)
        return values
