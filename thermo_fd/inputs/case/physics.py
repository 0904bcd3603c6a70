"""The tables of a case file that hold the physics."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from thermo_fd.errors import InputError, nearest
from thermo_fd.inputs.case.coefficients import Declarations, Declared, Written, per_species
from thermo_fd.inputs.case.schema import Table, formula
from thermo_fd.inputs.case.vocabulary import check_definitions, read_vocabulary
from thermo_fd.model.case import DEFAULT_CONDITIONS, Boundary, Condition, PerSpecies, Well
from thermo_fd.model.fields import COLLOID, HEAD, SPEED, Families, Family
from thermo_fd.model.formulas.expressions import COORDINATES, ONE, Expression, call
from thermo_fd.model.formulas.parser import Vocabulary
from thermo_fd.model.kernels import KERNELS, Aggregation, Mollifier, tabulated
from thermo_fd.model.sizes.species import Species, split_product

# The conditions that are one word, and those that are a table with data.
_CARRIED = ("no-flux", "outflow"), ("value", "inflow")
_CONDITIONS = {
    "heat": (("insulated",), ("value", "flux", "inflow")),
    "head": (("no-flow",), ("value", "flux", "rate")),
    "mobile": _CARRIED,
    "solute": _CARRIED,
}


def read_mollifier(root: Table) -> Mollifier | None:
    table = root.table("mollifier", ("radius", "shape", "extension"))
    if "mollifier" not in root:
        return None
    return Mollifier(
        table.number("radius", above=0),
        table.text("shape", "scaled", ("scaled", "unscaled")),
        table.text("extension", "normalized", ("normalized", "zero")),
    )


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


class ModelReader:
    """Parses the formulas of what is declared, each with the names that it may use."""

    def __init__(self, root: Table, folder: Path, vessel: bool) -> None:
        self._root, self._vessel = root, vessel
        declared = self._declared = Declarations(root, vessel)
        self._classes, self.species, self.parameters = declared.classes, len(declared.classes), declared.parameters
        # In a per-species value a family's name means that species' own field, unless the user has taken the name.
        taken = {*self.parameters, *root.table("definitions", None), *declared.implied()}
        self._sizing = Species(
            classes=self._classes,
            families=[family.name for family in declared.families if family.kind in COLLOID],
            taken=taken,
            parameters=self.parameters,
            fixed=root.scope.structural,
        )
        root.scope.vocabulary = read_vocabulary(root, folder, declared.implied(), self._sizing)
        root.scope.values |= {name: self.parameters[name] for name in declared.medium_names if name in self.parameters}
        self.vocabulary = root.scope.vocabulary.with_names(self.parameters)
        self.fields = [name for family in declared.families for name in family.fields]
        check_definitions(self.reading_scope(3), frozenset({*"ijxyz", *self._sizing.usable}) - taken)

    def _place_scope(self, dimension: int) -> Vocabulary:
        return self.vocabulary.with_names([*COORDINATES[: 0 if self._vessel else dimension], "t"])

    def field_scope(self, dimension: int) -> Vocabulary:
        """For what the steps read. The head is solved from those, so none of them can use it."""
        fields = [name for family in self._declared.families if family.kind != "head" for name in family.fields]
        return self._place_scope(dimension).with_names([*fields, *self._declared.derived])

    def reading_scope(self, dimension: int) -> Vocabulary:
        return self.field_scope(dimension).with_names(self.fields)

    def _parsed(self, entries: Sequence[Written], scope: Vocabulary, sized: bool, data: bool = False) -> PerSpecies:
        """A coefficient is read at each class's size, while `data` are for each whole size."""
        if not sized:
            return tuple(formula(*entry, scope) for entry in entries)
        scope = scope.with_names(["i", *(self._sizing.usable if scope.knows(self.fields[0]) else ())])
        if data and self._classes.per_doubling:
            return self._sizing.gathered(formula(*entries[0], scope))
        alike = len({key for _, key in entries}) == 1 and all(value is entries[0][0] for value, _ in entries)
        trees = [formula(*entries[0], scope)] * self.species if alike else [formula(*e, scope) for e in entries]
        self._sizing.note(trees[0], is_amount=trees[0].key == "medium.sorbed")
        return tuple(self._sizing.at(tree, row) for row, tree in enumerate(trees))

    def _family(self, family: Declared, dimension: int) -> Family:
        initial = self._parsed(family.initial, self._place_scope(dimension), family.kind in COLLOID, data=True)
        source = self._parsed(family.source, self.field_scope(dimension), family.kind in COLLOID, data=True)
        return Family(family.name, family.kind, family.fields, initial, source, family.coefficients)

    def _kernel_formula(self, table: Table, text: str, scope: Vocabulary) -> tuple[Expression, Expression]:
        """Its factors that vary with the place, the time or the fields, and the rest."""
        if text.isidentifier() and text not in {"i", "j", *self.parameters, *self.vocabulary.definitions}:
            table.text("kernel", choices=KERNELS)
        if "j" in self.parameters:
            table.fail("kernel", "here j is a cluster size, so rename parameters.j.")
        tree, fixed = formula(text, table.key("kernel"), scope.with_names("ij")), {"i", "j", *self.parameters}
        if tree.names <= fixed:
            return ONE, tree
        varying, rest = split_product(tree, lambda node: not node.names.isdisjoint("ij"))
        if mixed := sorted(rest.names - fixed):
            cause = (
                f"'{mixed[0][:40]}' varies during the run or in space, so it may only be in a factor with no i or j."
            )
            table.fail("kernel", f"{cause} Move it to aggregation.rate.")
        return varying, rest.written_at(tree.key)

    def _aggregation(self, coefficients: dict[str, PerSpecies], scope: Vocabulary) -> Aggregation | None:
        """What varies in the kernel joins the rate among the `coefficients`."""
        table, moving = self._declared.aggregation, None
        if "aggregation" not in self._root:
            return None
        kernel = table.raw("kernel", "constant")
        if isinstance(kernel, list):
            if self._classes.per_doubling:
                table.fail("kernel", "with [sizes], give a name or a formula in the sizes i and j, not a matrix.")
            if len(kernel) != self.species or any(not isinstance(r, list) or len(r) != self.species for r in kernel):
                table.fail("kernel", f"a matrix needs {self.species} rows of length {self.species} (model.species).")
            kernel = np.array([[table.scope.number(entry, "aggregation.kernel") for entry in row] for row in kernel])
        elif table.text("kernel", "constant") not in KERNELS:
            varying, tree = self._kernel_formula(table, kernel, scope)
            if varying != ONE:
                coefficients["rate"] = (call("*", coefficients["rate"][0], varying).written_at(tree.key),)
            self._sizing.note(tree)
            kernel = tabulated(tree, self._classes, self.parameters)
            if tree.names - {"i", "j"}:
                # It is symmetric now, and the mean with its mirror image stays so whatever the parameters become.
                mirrored = tree.substitute_all({"i": Expression("j"), "j": Expression("i")})
                moving = call("*", 0.5, call("+", tree, mirrored)).written_at(tree.key)
        if not isinstance(kernel, str):
            usable = (np.isfinite(kernel) & (kernel >= 0)).all()
            if not usable or not np.allclose(kernel, kernel.T, rtol=1e-12, atol=0):
                table.fail("kernel", "it must be finite and symmetric in i and j, with no negative entry.")
        closed = table.text("truncation", "closed", ("closed", "open")) == "closed"
        uncut = KERNELS[kernel](*self._classes.pairs) if isinstance(kernel, str) else kernel
        return Aggregation(classes=self._classes, uncut=uncut, closed=closed, formula=moving)

    def _conditions(self, table: Table, family: Family, scope: Vocabulary) -> tuple[Condition, ...]:
        sized, default = family.kind in COLLOID, DEFAULT_CONDITIONS[family.kind]
        written = table.raw(family.name, {default: 0} if default == "value" else default), table.key(family.name)
        kinds = _CONDITIONS[family.kind]
        conditions = [
            _condition(*entry, kinds) for entry in (per_species(*written, self._classes) if sized else [written])
        ]
        data = [per_species(*entry, self._classes)[k] if sized else entry for k, (_, entry) in enumerate(conditions)]
        scope = self.vocabulary.with_names("t") if conditions[0][0] == "rate" else scope
        pairs = zip(itertools.cycle(conditions), self._parsed(data, scope, sized, data=True))
        return tuple(Condition(kind, value, family.name in table) for (kind, _), value in pairs)

    def _boundaries(self, families: Families, scope: Vocabulary) -> dict[str, Boundary]:
        walls, walled = self._root.table("boundary", None), [family for family in families if family.has_walls]
        tables = {name: walls.table(name, [family.name for family in walled]) for name in walls}
        return {name: {f.name: self._conditions(table, f, scope) for f in walled} for name, table in tables.items()}

    def _injected(self, table: Table, family: Family, scope: Vocabulary) -> tuple[Condition, ...]:
        """By default the water is clean, and has the temperature that it finds."""
        if family.kind == "head" or (family.kind == "heat" and family.name not in table):
            return (Condition(DEFAULT_CONDITIONS[family.kind], stated=False),)
        written, sized = (table.raw(family.name, 0), table.key(family.name)), family.kind in COLLOID
        data = self._parsed(per_species(*written, self._classes) if sized else [written], scope, sized, data=True)
        return tuple(Condition("inflow", value, family.name in table) for value in data)

    def _wells(self, families: Families, dimension: int) -> Iterator[Well]:
        for name, table in self._declared.well_tables.items():
            yield Well(
                name=name,
                at=tuple(table.scope.number(x, table.key("at")) for x in table.per_axis("at", dimension)),
                radius=table.number("radius", above=0),
                rate=f"{name}.well_rate",
                conditions={
                    f.name: self._injected(table, f, self.field_scope(dimension)) for f in families if f.has_walls
                },
            )

    def _check_flow(self, problem: dict[str, Any], dimension: int) -> None:
        coefficients = problem["coefficients"]
        for name, counts in (("conductivity", (1, dimension)), ("buoyancy", (dimension,))):
            if len(coefficients.get(name, range(dimension))) not in counts:
                self._declared.flow.fail(
                    name, f"expected {'one value, or ' * (len(counts) > 1)}a list of {dimension}, one per axis."
                )
        for rate in (coefficients[well.rate][0] for well in problem["wells"]):
            if rate.varies_in_space or problem["families"].used_by([rate]):
                raise InputError(f"{rate.key}: it is the well's total, so it may vary only in time.")
        read = [e for name in ("conductivity", "buoyancy", "water_source") for e in coefficients.get(name, ())]
        read += [walls[HEAD][0].data for walls in problem["boundaries"].values() if HEAD in walls]
        for entry in (*read, *coefficients.get("porosity", ())) if SPEED in self._declared.derived else ():
            if SPEED in entry.names:
                raise InputError(f"{entry.key}: {SPEED} follows from this value, so it cannot be used here.")
        for entry in coefficients.get("deposit_volume", ()):
            if "t" in entry.names or problem["families"].used_by([entry]):
                raise InputError(
                    f"{entry.key}: it may vary with the size and the place, but not with time or the fields."
                )

    def all_but_the_flow(self, dimension: int) -> dict[str, Any]:
        declared, scope = self._declared, self.field_scope(dimension)
        families = Families(
            tuple(self._family(family, dimension) for family in declared.families), tuple(declared.derived)
        )
        errors = self._root.table("data_error", ("theta", "u", "v"))
        coefficients = {
            name: self._parsed(entries, scope, name in declared.sized)
            for name, entries in declared.coefficients.items()
        }
        return {
            "families": families,
            "coefficients": coefficients,
            "advect_heat": declared.model.flag("advect_heat", False),
            "conservative": declared.model.text("coupling", None, ("printed", "conservative")) == "conservative",
            "stabilised": declared.model.text("stabilisation", None, ("none", "supg")) == "supg",
            "aggregation": self._aggregation(coefficients, scope),
            "boundaries": self._boundaries(families, scope),
            "data_error": {f: formula(errors.raw(f, 0), errors.key(f), self.vocabulary) for f in ("theta", "u", "v")},
            "vocabulary": self.vocabulary,
        }

    def read(self, dimension: int) -> dict[str, Any]:
        """The arguments of `Case` that these tables give."""
        problem, model, medium = self.all_but_the_flow(dimension), self._declared.model, self._declared.medium
        if model.peek("velocity") not in (None, 0) and "darcy_flux" in medium:
            medium.fail("darcy_flux", "give either this or model.velocity, which is the pore velocity, not both.")
        table, key = (medium, "darcy_flux") if "darcy_flux" in medium else (model, "velocity")
        flow = [0] * dimension if table.raw(key, 0) == 0 else table.per_axis(key, dimension)
        problem["coefficients"][key] = tuple(formula(e, table.key(key), self.field_scope(dimension)) for e in flow)
        problem["wells"] = tuple(self._wells(problem["families"], dimension))
        self._check_flow(problem, dimension)
        return problem
