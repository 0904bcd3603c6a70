"""What a case's [labels] and [units] call each name, on axes and in tables."""

from typing import Any

from thermo_fd.results.record import Record


class Labels:
    """A field with no entry of its own takes the unit of its family."""

    def __init__(self, result: Record) -> None:
        self._labels, self._units = (dict(result["case"].get(table, {})) for table in ("labels", "units"))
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
        return self._labels.get(name, name)

    def unit(self, name: str) -> str:
        """With a space before it, to follow a number."""
        return f" {self._units[name]}" if self._units.get(name) else ""

    def __call__(self, name: str, usual: str | None = None) -> str:
        label, unit = self._labels.get(name, usual or name), self._units.get(name)
        return f"{label} ({unit})" if unit else label

    def observed(self, about: dict[str, Any]) -> str:
        """The measured value of an entry of a result's `observations`."""
        label, unit = (
            about.get("label") or self.name(about["value"]),
            about.get("unit") or self._units.get(about["value"]),
        )
        return f"{label} ({unit})" if unit else label
