"""An [[observations]] table and its file, turned into checked arrays."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from thermo_fd.errors import InputError
from thermo_fd.io.case.casefile import experiment
from thermo_fd.io.data.cells import Cell, decimal_mark, is_undetected, to_number
from thermo_fd.io.data.tables import matches, read_columns
from thermo_fd.model.case import Case
from thermo_fd.model.expressions import Expression
from thermo_fd.model.parser import parse
from thermo_fd.model.settings import Observations, ObservationSource


class _Anything:
    def __contains__(self, name: object) -> bool:
        return name != "pi"


def _formulas(source: ObservationSource) -> dict[str, str]:
    written = {"time": source.time, "measured": source.measured, "std": source.std, "weight": source.weight}
    written |= {f"at[{axis}]": text for axis, text in enumerate(source.at)}
    return {role: text for role, text in written.items() if text is not None}


class _Sheet:
    """The columns that a source's formulas read, as numbers. A formula may also be a whole header, such as 'C/C0'."""

    def __init__(self, case: Case, source: ObservationSource, path: Path) -> None:
        self._case, self._source, self.where = case, source, f"{source.key}.file: {path}"
        self._parsed: dict[str, Expression | InputError] = {}
        for role, text in _formulas(source).items():
            try:
                self._parsed[role] = parse(text, _Anything(), f"{source.key}.{role}")  # type: ignore[arg-type]
            except InputError as error:
                self._parsed[role] = error
        try:
            names, columns = read_columns(path, f"{source.key}.file", self._needed, source.sheet, source.encoding)
        except InputError as error:
            causes = [str(problem) for problem in self._parsed.values() if isinstance(problem, InputError)]
            raise InputError(" ".join([str(error), *causes])) from None
        self.lines, self.notes = np.array([line for line, _ in columns.rows]), columns.notes
        every_cell = ((line, cell) for line, cells in columns.rows for cell in cells)
        self._decimal = source.decimal or decimal_mark(every_cell, columns.delimiter, self.where)
        self.below = np.zeros(len(self.lines), dtype=bool)
        self.undetected = self.below.copy()
        self._columns = {
            name: self._numbers(name, [cells[k] for _, cells in columns.rows]) for k, name in enumerate(names)
        }

    def _expression(self, role: str, is_column: bool) -> Expression:
        parsed = self._parsed[role]
        return Expression(_formulas(self._source)[role]) if is_column or isinstance(parsed, InputError) else parsed

    def _needed(self, header: Sequence[Cell]) -> list[str]:
        spelled = {str(cell).strip().casefold() for cell in header}
        names = {
            name
            for role, text in _formulas(self._source).items()
            for name in self._expression(role, text.casefold() in spelled and bool(re.search(r"[^\d.e+-]", text))).names
        }
        return sorted(name for name in names if name not in self._case.parameters or matches(header, name))

    def _role(self, role: str) -> Expression:
        return self._expression(role, _formulas(self._source)[role] in self._columns)

    def _numbers(self, name: str, cells: Sequence[Cell]) -> np.ndarray:
        values = np.empty(len(cells))
        measured = name == self._source.measured or name in self._expression("measured", False).names
        for row, cell in enumerate(cells):
            where = f"{self.where}, line {self.lines[row]}, column {name}"
            if measured and is_undetected(cell):
                if self._source.detection_limit is None:
                    raise InputError(f"{where}: {cell!r} needs {self._source.key}.detection_limit.")
                values[row], self.undetected[row] = 1.0, True
                continue
            values[row], below = to_number(cell, self._decimal, where)
            if below and not measured:
                raise InputError(f"{where}: only a measured value can be written as a limit, like {cell!r}.")
            self.below[row] |= below
        return values

    @property
    def complete(self) -> np.ndarray:
        return np.asarray(~np.isnan(list(self._columns.values())).any(axis=0))

    def require(self, good: np.ndarray, cause: str, values: np.ndarray) -> None:
        if (bad := ~good & self.complete).any():
            row = bad.argmax()
            raise InputError(f"{self.where}, line {self.lines[row]}: {cause.replace('{}', str(values[row].tolist()))}")

    def evaluate(self, role: str) -> np.ndarray:
        expression = self._role(role)
        if moving := expression.names.difference(self._columns).intersection(self._case.settings.estimate.unknowns):
            raise InputError(
                f"{self._source.key}.{role}: the data cannot depend on '{min(moving)}', which is being estimated. "
                f"To scale the model's value, put it in {self._source.key}.value."
            )
        values = np.broadcast_to(expression.evaluate({**self._case.parameters, **self._columns}), len(self.lines))
        self.require(np.isfinite(values), f"{self._source.key}.{role} is undefined or infinite.", values)
        return values


def read_observations(case: Case, source: ObservationSource) -> Observations:
    sheet, key = _Sheet(case, source, case.folder / source.file), source.key
    keep = sheet.complete
    if not np.any(keep) or not np.ndim(keep):
        raise InputError(f"{sheet.where}: no row has a value in every column that is used.")
    times, measured = sheet.evaluate("time"), sheet.evaluate("measured")
    points = np.column_stack([sheet.evaluate(f"at[{axis}]") for axis in range(len(source.at))])
    sheet.require(times >= 0, "the time {} is before the start, which is 0.", times)
    sheet.require(
        times <= case.time.end * (1 + 1e-9), f"the time {{}} is past the end, time.end = {case.time.end:g}.", times
    )
    distinct, which = np.unique(np.where(keep[:, None], points, points[keep][0]), axis=0, return_inverse=True)
    sheet.require(
        case.mesh.locate(distinct)[0][which.ravel()] >= 0, f"the point {{}} ({key}.at) is outside the mesh.", points
    )
    censored = sheet.below
    if (limit := source.detection_limit) is not None:
        under = sheet.undetected | (measured < limit)
        censored, measured = censored | under, np.where(under, limit, measured)
    if source.log:
        sheet.require(measured > 0, f"{{}} has no logarithm. Set {key}.detection_limit.", measured)
    weights = np.ones(len(times))
    if source.std is not None:
        std = sheet.evaluate("std")
        sheet.require(std > 0, "a standard deviation must be positive, but it is {}.", std)
        weights = 1 / np.where(keep, std, 1)
    elif source.weight is not None:
        weights = sheet.evaluate("weight")
        sheet.require(weights >= 0, "a weight cannot be negative, but it is {}.", weights)
        weights = np.sqrt(np.where(keep, weights, 0))
    order = np.flatnonzero(keep)[np.lexsort((measured[keep], times[keep], *points[keep].T[::-1]))]
    return Observations(
        label=Path(source.file).name,
        value=source.value,
        value_text=source.value_text,
        times=times[order],
        points=points[order],
        measured=measured[order],
        weights=weights[order],
        has_std=source.std is not None,
        log=source.log,
        censored=censored[order],
        missing_lines=tuple(sheet.lines[~keep].tolist()),
        note_lines=tuple(sheet.notes),
    )


def read_experiments(case: Case) -> list[tuple[Case, list[Observations]]]:
    """Each experiment's own case, with its data."""
    unknowns, found = case.settings.estimate.unknowns, []
    name: str | None
    for name, unknown in unknowns.items():
        if not unknown.lower <= case.parameters[name] <= unknown.upper:
            raise InputError(
                f"estimate.{'fields' if unknown.nodes else 'parameters'}.{name}: the start, which is the case's own "
                f"value {case.parameters[name]:g}, lies outside min and max."
            )
    for name in dict.fromkeys(source.experiment for source in case.settings.observations):
        own = case if name is None else experiment(case, name)
        for shared in unknowns:
            if own.parameters.get(shared, case.parameters[shared]) != case.parameters[shared]:
                raise InputError(
                    f"experiments.{name}: it sets '{shared}', which is estimated for all experiments together. "
                    "Give this experiment a parameter of its own."
                )
        found.append((own, [read_observations(own, s) for s in own.settings.observations if s.experiment == name]))
    return found
