"""The table [units]: the base units, and the text that is shown with each name."""

from collections.abc import Mapping
from dataclasses import replace

from thermo_fd.errors import InputError
from thermo_fd.inputs.case.schema import REQUIRED, Table
from thermo_fd.inputs.units.conversion import UnitError, parse_unit
from thermo_fd.inputs.units.dimensions import checked_units
from thermo_fd.model.case import Case
from thermo_fd.model.units import BASE_DIMENSIONS, Dimension, Units


def _has_base(units: object) -> bool:
    """As text, `base` is the label of a name of the user's."""
    return isinstance(units, Mapping) and isinstance(units.get("base"), Mapping)


def _read_base(table: Table) -> dict[str, str]:
    base = {name: table.text(name, REQUIRED if name in ("length", "time") else None) for name in BASE_DIMENSIONS}
    for name, text in ((name, text) for name, text in base.items() if text is not None):
        try:
            unit = parse_unit(text)
        except UnitError as error:
            table.fail(name, str(error))
        if unit.dimension != Dimension(((name, 1.0),)):
            table.fail(name, f"expected a unit of {name}, but {text!r} is {unit.dimension}.")
    return {name: text.strip() for name, text in base.items() if text is not None}


def read_units(root: Table) -> Units:
    table, has_base = root.table("units", None), _has_base(root.peek("units"))
    for name, own in experiments.items() if isinstance(experiments := root.peek("experiments"), Mapping) else ():
        if isinstance(own, Mapping) and _has_base(own.get("units")):
            raise InputError(f"experiments.{name}.units.base: all experiments share the case's base units.")
    labels = {name: table.text(name) for name in table if not (has_base and name == "base")}
    return Units(_read_base(table.table("base", BASE_DIMENSIONS)) if has_base else {}, labels)


def with_checked_units(case: Case, root: Table) -> Case:
    """The case with the dimension and the label of each name, if it has base units. A wrong unit is an InputError."""
    if not case.units.base:
        return case
    units = checked_units(case, root.scope.stated)
    return replace(case, units=units, resolved={**case.resolved, "units": {**units.labels, "base": dict(units.base)}})
