"""What a case's [labels] and [units] call each name, on axes and in tables."""

from typing import Any

from thermo_fd.markup import Shown
from thermo_fd.results.record import Record


def units_of(result: Record) -> dict[str, str]:
    """The unit of each name. The base units are a table among them."""
    return {name: unit for name, unit in result["case"].get("units", {}).items() if isinstance(unit, str)}


class Labels:
    """A field with no entry of its own takes the unit of its family."""

    def __init__(self, result: Record) -> None:
        self._labels, self._units = dict(result["case"].get("labels", {})), units_of(result)
        for table in (self._labels, self._units):
            table |= {"time": table["t"]} if "t" in table else {}
        self.x_is_radius = bool(result["case"].get("mesh", {}).get("axisymmetric"))
        if self.x_is_radius:
            self._labels.setdefault("x", "radius")
        for family in result.families:
            if family.name in self._units:
                self._units = dict.fromkeys(family.fields, self._units[family.name]) | self._units
            if family.name in self._labels and len(family.fields) == 1:
                self._labels.setdefault(family.fields[0], self._labels[family.name])

    def name(self, name: str) -> str:
        return Shown(self._label(name), {"": name})

    def _owner(self, name: str) -> str:
        """An experiment's own value, such as A1[c0], has the label and the unit of its parameter."""
        return name if name in self._labels or name in self._units else name.partition("[")[0]

    def _label(self, name: str, usual: str | None = None) -> str:
        owner = self._owner(name)
        return self._labels[owner] + name[len(owner) :] if owner in self._labels else usual or name

    def unit_of(self, name: str) -> str:
        return self._units.get(self._owner(name)) or ""

    def unit(self, name: str) -> str:
        """With a space before it, to follow a number."""
        return f" {unit}" if (unit := self.unit_of(name)) else ""

    def __call__(self, name: str, usual: str | None = None) -> str:
        label, unit = self._label(name, usual), self.unit_of(name)
        return Shown(f"{label} ({unit})" if unit else label, {"": name, "unit": unit})

    def observed(self, about: dict[str, Any]) -> str:
        """The measured value of an entry of a result's `observations`."""
        label, unit = (
            about.get("label") or self.name(about["value"]),
            about.get("unit") or self._units.get(about["value"]),
        )
        return Shown(f"{label} ({unit})" if unit else label, {"": str(label), "unit": unit or ""})
