"""The tables of a case file that hold the physics."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from thermo_fd.errors import InputError, nearest
from thermo_fd.io.case.schema import REQUIRED, Table, describe, formula
from thermo_fd.model import limits
from thermo_fd.model.case import Boundary, Condition, FieldData, PerSpecies, Quantity, field_names
from thermo_fd.model.expressions import COORDINATES, Expression
from thermo_fd.model.kernels import KERNELS, Aggregation, Mollifier, truncated
from thermo_fd.model.parser import parse
from thermo_fd.model.settings import ObservationSource

_FAMILIES = {"D": REQUIRED, "T": 0, "F": 0, "A": 0, "B": 0, "decay": None, "deposit_decay": None, "capacity": None}
_FIELDS = ("theta", "u", "v")
_HEAT_CONDITIONS = ("insulated",), ("value", "flux")
_MOBILE_CONDITIONS = ("no-flux", "outflow"), ("value", "inflow")

# A value as written, with its key.
Written = tuple[Any, str]


def read_mollifier(root: Table) -> Mollifier | None:
    table = root.table("mollifier", ("radius", "shape", "extension"))
    if "mollifier" not in root:
        return None
    return Mollifier(
        table.number("radius", above=0),
        table.text("shape", "scaled", ("scaled", "unscaled")),
        table.text("extension", "normalized", ("normalized", "zero")),
    )


class ModelReader:
    """On construction it turns each coefficient that is a number into a parameter, so all formulas can use them."""

    def __init__(self, root: Table) -> None:
        self._root = root
        self._model = root.table("model", ("species", "K", *_FAMILIES, "velocity", "advect_heat"), required=True)
        self._aggregation = root.table("aggregation", ("kernel", "rate", "truncation"))
        self.species: int = self._model.integer("species", REQUIRED, 1, limits.SPECIES)
        self.parameters = dict(root.scope.values)
        self._coefficients = {"K": [self._named("K", (self._model.raw("K", 1), "model.K"), "K" in self._model)]}
        for family, default in _FAMILIES.items():
            if (value := self._model.raw(family, default)) is not None:
                entries = enumerate(self._per_species(value, f"model.{family}"), 1)
                self._coefficients[family] = [self._named(f"{family}{i}", e, family in self._model) for i, e in entries]
        if "aggregation" in root:
            rate = self._aggregation.raw("rate", 1), "aggregation.rate"
            self._coefficients["rate"] = [self._named("rate", rate, "rate" in self._aggregation)]

    def _per_species(self, value: Any, key: str) -> list[Written]:
        if not isinstance(value, list):
            if isinstance(value, str):
                limit = limits.EXPRESSION_CHARACTERS_OVER_SPECIES
                limits.require_at_most(len(value) * self.species, limit, key, "characters over all species")
            return [(value, key)] * self.species
        if len(value) != self.species:
            raise InputError(
                f"{key}: expected one value, or a list of length {self.species} (model.species), "
                f"but got {describe(value)}."
            )
        return [(item, f"{key} (species {i})") for i, item in enumerate(value, 1)]

    def _named(self, name: str, written: Written, given: bool) -> Written:
        value, key = written
        if isinstance(value, str):
            try:
                value = float(value)
            except ValueError:
                return written
        number = float(formula(value, key, ()).head)
        if name in self._root.scope.values:
            if given or number:
                raise InputError(
                    f"parameters.{name}: {key} is a number, so it is already the parameter '{name}'. "
                    f'Rename yours, or write "{name}" there.'
                )
            return written
        self.parameters[name] = number
        return name, key

    def _names(self, dimension: int) -> frozenset[str]:
        return frozenset({*self.parameters, *COORDINATES[:dimension], "t"})

    def field_scope(self, dimension: int) -> frozenset[str]:
        return self._names(dimension) | set(field_names(self.species))

    @staticmethod
    def _for_species(entries: Sequence[Written], names: frozenset[str]) -> PerSpecies:
        names = names | {"i"}
        return tuple(formula(*entry, names).substitute("i", Expression(float(i))) for i, entry in enumerate(entries, 1))

    def _field_data(self, name: str, names: frozenset[str]) -> FieldData:
        table = self._root.table(name, _FIELDS)
        u, v = (self._for_species(self._per_species(table.raw(f, 0), table.key(f)), names) for f in "uv")
        return FieldData(formula(table.raw("theta", 0), table.key("theta"), names), u, v)

    def _read_aggregation(self) -> Aggregation | None:
        table = self._aggregation
        if "aggregation" not in self._root:
            return None
        kernel = table.raw("kernel", "constant")
        if isinstance(kernel, list):
            if len(kernel) != self.species or any(not isinstance(r, list) or len(r) != self.species for r in kernel):
                table.fail("kernel", f"a matrix needs {self.species} rows of length {self.species} (model.species).")
            kernel = np.array([[table.scope.number(entry, "aggregation.kernel") for entry in row] for row in kernel])
            if (kernel < 0).any() or not np.allclose(kernel, kernel.T, rtol=1e-12, atol=0):
                table.fail("kernel", "the matrix must be symmetric, with no negative entry.")
        else:
            table.text("kernel", "constant", KERNELS)
        closed = table.text("truncation", "closed", ("closed", "open")) == "closed"
        return Aggregation(truncated(kernel, self.species, closed), closed)

    @staticmethod
    def _condition(value: Any, key: str, kinds: tuple[Collection[str], Collection[str]]) -> tuple[str, Written]:
        words, tables = kinds
        if isinstance(value, str) and value in words:
            return value, (0, key)
        if isinstance(value, Mapping) and len(value) == 1 and next(iter(value)) in tables:
            ((kind, data),) = value.items()
            return kind, (data, f"{key}.{kind}")
        forms = ", ".join([*(f'"{word}"' for word in words), *(f"{{ {kind} = ... }}" for kind in tables)])
        word = next(iter(value), "") if isinstance(value, Mapping) and len(value) == 1 else value
        hint = f" '{word[:40]}' is not one. {nearest(word, [*words, *tables])}" if isinstance(word, str) else ""
        raise InputError(f"{key}: expected one of {forms}.{hint}")

    def _boundary(self, table: Table, names: frozenset[str]) -> Boundary:
        kind, data = self._condition(table.raw("theta", "insulated"), table.key("theta"), _HEAT_CONDITIONS)
        written = self._per_species(table.raw("u", {"value": 0}), table.key("u"))
        conditions = [self._condition(*entry, _MOBILE_CONDITIONS) for entry in written]
        values = self._for_species([self._per_species(*data)[i] for i, (_, data) in enumerate(conditions)], names)
        mobile = tuple(Condition(kind, value) for (kind, _), value in zip(conditions, values, strict=True))
        return Boundary(Condition(kind, formula(*data, names)), mobile)

    def check_keys(self) -> None:
        self._read_all_but_velocity(self._names(3))

    def _read_all_but_velocity(self, names: frozenset[str]) -> dict[str, Any]:
        coefficients = {
            family: self._for_species(entries, names) if family in _FAMILIES else (formula(*entries[0], names),)
            for family, entries in self._coefficients.items()
        }
        walls, errors = self._root.table("boundary", None), self._root.table("data_error", _FIELDS)
        return {
            "coefficients": coefficients,
            "advect_heat": self._model.flag("advect_heat", False),
            "aggregation": self._read_aggregation(),
            "initial": self._field_data("initial", names),
            "source": self._field_data("source", names),
            "boundaries": {name: self._boundary(walls.table(name, ("theta", "u")), names) for name in walls},
            "data_error": {f: formula(errors.raw(f, 0), errors.key(f), self.parameters) for f in _FIELDS},
        }

    def read(self, dimension: int) -> dict[str, Any]:
        """The arguments of `Case` that these tables give."""
        names = self._names(dimension)
        problem = self._read_all_but_velocity(names)
        at_rest = self._model.raw("velocity", 0) == 0
        velocity = [0] * dimension if at_rest else self._model.per_axis("velocity", dimension)
        problem["coefficients"]["velocity"] = tuple(formula(entry, "model.velocity", names) for entry in velocity)
        return problem

    def quantities(self, dimension: int, observations: Sequence[ObservationSource]) -> dict[str, Quantity]:
        names, tables = self.field_scope(dimension), self._root.table("quantities", None)
        quantities = {}
        for name in tables:
            table = tables.table(name, ("integral", "value", "at"))
            if set(table) not in ({"integral"}, {"value", "at"}):
                tables.fail(name, 'write { integral = "..." }, or { value = "...", at = [...] }.')
            kind = "integral" if "integral" in table else "value"
            point = table.per_axis("at", dimension) if "at" in table else ()
            at = tuple(table.scope.number(entry, table.key("at")) for entry in point)
            quantities[name] = Quantity(formula(table.raw(kind), table.key(kind), names), at or None)
        return quantities or self._default_quantities(names, observations)

    def _default_quantities(self, names: frozenset[str], sources: Sequence[ObservationSource]) -> dict[str, Quantity]:
        """The mass in monomers, and whatever is observed at a fixed point."""
        sizes = range(1, self.species + 1)
        quantities = {
            name: Quantity(parse("+".join(f"{i}*{family}{i}" for i in sizes), names, "quantities"))
            for name, family in (("mobile", "u"), ("deposited", "v"))
        }
        for number, source in enumerate(sources, 1):
            try:
                at = tuple(float(entry) for entry in source.at)
            except ValueError:
                continue
            if source.experiment is None:
                quantities[f"observed_{number}"] = Quantity(source.value, at)
        return quantities
