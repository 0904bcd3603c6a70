"""The [[observations]] tables, and the keys that name a data file."""

from collections.abc import Collection
from typing import Any

from thermo_fd.errors import InputError
from thermo_fd.inputs.case.schema import Table, describe, formula
from thermo_fd.inputs.data.frames import given_table
from thermo_fd.inputs.units.conversion import parse_unit
from thermo_fd.model import limits
from thermo_fd.model.case import PLANE
from thermo_fd.model.fields import HEAD
from thermo_fd.model.formulas.expressions import COORDINATES, Expression
from thermo_fd.model.formulas.parser import Vocabulary
from thermo_fd.model.settings.observations import DataFile, ObservationSource, ObservedFlux

FILE_KEYS = ("data", *(name for name in DataFile.__dataclass_fields__ if name not in ("key", "given")))
_KEYS = (
    *("time", "until", "measured", "value", "at", "to", "flux", "through", "cumulative", "std", "weight", "residual"),
    *("concentration", "detection_limit", "noise", "experiment", "set", "label", "unit", *FILE_KEYS),
)


def _as_formula(value: object, key: str) -> str:
    return value if isinstance(value, str) else repr(formula(value, key, ()).head)


def _columns(table: Table, name: str) -> Any:
    """No constant is measured, so there a text such as "5 cm" is the name of a column."""
    return table.written(name) if name in ("measured", "y") else table.raw(name)


def column_formula(table: Table, name: str) -> str:
    """A column's name, a formula over the columns, or a number."""
    return _as_formula(_columns(table, name), table.key(name))


def _lines(table: Table) -> tuple[int, int] | None:
    if (written := table.raw("lines", None)) is None:
        return None
    if not (isinstance(written, list) and len(written) == 2):
        table.fail("lines", f"expected the first line and the last, such as [10, 50], but got {describe(written)}.")
    first = table.whole("lines", written[0], 1, limits.TABLE_BYTES)
    return first, table.whole("lines", written[1], first, 2**63)


def _time_unit(table: Table) -> str | None:
    text, base = table.text("time_unit", None, ("s", "min", "h", "d")), table.scope.units.base
    if text and base and not parse_unit(text).equals(parse_unit(base["time"])):
        cause = f"it is the case's own unit of time, which units.base gives as {base['time']}. Leave it out."
        table.fail("time_unit", f"{cause} The unit of a column belongs in its header, or in column_units.")
    return text


def read_data_file(table: Table) -> DataFile:
    origin, is_given = table.written("time_origin", None), "data" in table
    for name in (name for name in ("file", "lines", "sheet", "encoding") if is_given and name in table):
        table.fail(name, "it is for a file, so it cannot go with `data`.")
    if list(units := table.table("column_units", None)) and not table.scope.units.base:
        table.fail("column_units", "there is nothing to convert to. Give [units.base].")
    return DataFile(
        key=table.path,
        file=table.key("data") if is_given else table.text("file"),
        given=given_table(table.raw("data"), table.key("data")) if is_given else None,
        lines=_lines(table),
        by=table.names("by") or (),
        where=table.text("where", None),
        sheet=table.text("sheet", None),
        decimal=table.text("decimal", None, (".", ",")),
        encoding=table.text("encoding", None),
        time_unit=_time_unit(table),
        time_origin=None if origin is None else str(origin),
        date_order=table.text("date_order", None, ("dmy", "mdy", "ymd")),
        comments="comments" not in table or table.flag("comments", True),
        column_units=tuple((name, units.text(name)) for name in units),
    )


def read_plane(table: Table, dimension: int | None) -> float:
    """Where a flux is read inside a column."""
    if dimension not in (1, None):
        table.fail("at", "a flux at a point needs a 1D column. Name a boundary or a well with `through`.")
    return table.scope.number(table.per_axis("at", 1)[0], table.key("at"))


def _observed_flux(table: Table, dimension: int | None) -> ObservedFlux | None:
    if "concentration" in table:
        for name in (name for name in ("value", "flux", "at", "to", "cumulative") if name in table):
            table.fail(name, "a concentration takes only `through`, which names a boundary or a well.")
        return ObservedFlux(table.text("concentration"), table.label("through"), False, per_water=True)
    is_flux = "flux" in table
    for name in ("value", "to", *["at"] * ("through" in table)) if is_flux else ("through", "cumulative"):
        if name in table:
            table.fail(name, "give either value and at, or flux and through.")
    if not is_flux:
        return None
    cumulative = "cumulative" in table and table.flag("cumulative", False)
    if "at" in table:
        return ObservedFlux(table.text("flux"), PLANE, cumulative, (read_plane(table, dimension),))
    return ObservedFlux(table.text("flux"), table.label("through"), cumulative)


def _observations(
    table: Table, dimension: int | None, names: Vocabulary, experiments: Collection[str] | None
) -> ObservationSource:
    def optional(name: str) -> str | None:
        return column_formula(table, name) if name in table else None

    def several(name: str) -> tuple[str, ...]:
        entries = _columns(table, name)
        if entries == []:
            table.fail(name, "the list is empty.")
        return tuple(
            _as_formula(entry, table.key(name)) for entry in (entries if isinstance(entries, list) else [entries])
        )

    def point(name: str) -> tuple[str, ...]:
        return (
            tuple(_as_formula(entry, table.key(name)) for entry in table.per_axis(name, dimension)) if dimension else ()
        )

    if "std" in table and "weight" in table:
        table.fail("weight", "give either std or weight, not both.")
    if "by" in table and "experiment" in table:
        table.fail("experiment", "`by` names the experiments, so leave this out. Each takes its [experiments.NAME].")
    conditions = table.table("set", None)
    if (flux := _observed_flux(table, dimension)) and "(" in flux.of:
        value = formula(flux.of, table.key(flux.key), names)
    elif flux:
        value = Expression(HEAD if flux.of == "water" else flux.of, key=table.key(flux.key))
    else:
        value = formula(table.raw("value"), table.key("value"), names)
    source = ObservationSource(
        data=read_data_file(table),
        time=column_formula(table, "time"),
        until=optional("until"),
        measured=several("measured"),
        value=value,
        value_text=flux.name if flux else str(table.raw("value")),
        flux=flux,
        at=tuple(COORDINATES[:dimension]) if flux else point("at"),
        to=point("to") if "to" in table else (),
        std=several("std") if "std" in table else (),
        weight=optional("weight"),
        log=table.text("residual", "linear", ("linear", "log")) == "log",
        detection_limit=table.number("detection_limit", None, above=0),
        ar1=table.text("noise", "independent", ("independent", "ar1")) == "ar1",
        experiment=table.text("experiment", None, experiments),
        conditions={name: column_formula(conditions, name) for name in conditions},
        label=table.text("label", None),
        unit=table.text("unit", None),
    )
    if len(source.std) not in (0, 1, len(source.measured)):
        table.fail("std", f"expected one value, or one for each of the {len(source.measured)} in measured.")
    return source


def read_observations(
    root: Table, dimension: int | None, names: Vocabulary, experiments: Collection[str]
) -> tuple[ObservationSource, ...]:
    entries = root.written("observations", None) or []
    if not isinstance(entries, list):
        raise InputError("observations: write each as [[observations]], with double brackets.")
    sources = [Table(entry, f"observations.{k}", sorted(_KEYS), root.scope) for k, entry in enumerate(entries)]
    # The names that `by` gives are known only once the data are read.
    known = None if any("by" in source for source in sources) else experiments
    return tuple(_observations(source, dimension, names, known) for source in sources)
