"""The dimension of each built-in key, the check of a case against those, and the units that its results show."""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from graphlib import TopologicalSorter
from typing import Any, NamedTuple

from thermo_fd.errors import InputError
from thermo_fd.inputs.units.conversion import known_unit, true_label
from thermo_fd.model.case import Case, Quantity, quantity_leaf
from thermo_fd.model.fields import COLLOID, FREE_SHARE, SPEED
from thermo_fd.model.formulas.expressions import Expression
from thermo_fd.model.formulas.parser import parse
from thermo_fd.model.kernels import KERNELS
from thermo_fd.model.settings.observations import ObservationSource
from thermo_fd.model.units import BASE_DIMENSIONS, LENGTH, PURE, TEMPERATURE, TIME, Dimension, Units, concentration_of

_COLLOIDS = concentration_of("u")
_SPEED, _DIFFUSIVITY = LENGTH / TIME, LENGTH**2 / TIME
_FIXED = {
    r"mesh\.(size|origin)|mollifier\.radius|medium\.(heat_)?dispersivity|wells\..+\.(at|radius)": LENGTH,
    r"(quantities\..+|observations\.\d+)\.(at|to)|(uncertain|estimate)\..+\.correlation_length": LENGTH,
    r"time\.(end|step)|(quantities\..+|observations\.\d+)\.(time|until|after)": TIME,
    r"model\.(K|D)|solutes\.\w+\.D": _DIFFUSIVITY,
    r"model\.T": _DIFFUSIVITY / _COLLOIDS,
    r"model\.F": _DIFFUSIVITY / TEMPERATURE,
    r"(model|sites\.\w+)\.(A|B|decay|deposit_decay)|medium\.sorbed_decay|aggregation\.breakup|flow\.source": TIME**-1,
    r"model\.velocity|medium\.darcy_flux|flow\.conductivity|boundary\..+\.head\.flux": _SPEED,
    r"(model|sites\.\w+)\.capacity|medium\.sorbed": _COLLOIDS,
    r"medium\.deposit_volume": _COLLOIDS**-1,
    r"boundary\..+\.theta\.flux": TEMPERATURE * _SPEED,
    r"medium\.(porosity|retardation|heat_capacity)|solutes\.\w+\.retardation|flow\.buoyancy": PURE,
}
_WATER_RATE = r"wells\..+\.rate|boundary\..+\.head\.rate"
# The keys that hold a value of a family, and those that hold its rate of change.
_OF_A_FAMILY = (
    r"initial\.(\w+)|(?:sites|solutes)\.(\w+)\.(?:initial|sorbed)"
    r"|boundary\..+\.(\w+)\.(?:value|inflow)|wells\..+\.(\w+)"
)
_SOURCE = r"source\.(\w+)|(?:sites|solutes)\.(\w+)\.source"
# The keys that have the dimension of the name that is in them.
_OF_A_NAME = (
    r"(?:uncertain|estimate\.(?:parameters|fields))\.(.+?)(?:\.prior)?\.(?:min|max|mean|std|median)"
    r"|uq\.thresholds\.(.+)|observations\.\d+\.set\.(.+)"
)
# These may have any dimension. A key that is in none of the lists is a pure number.
_FREE = (
    r"(parameters|definitions|curves|data_error)\..+|aggregation\.(kernel|rate)|plan\.tolerance|estimate\.weight"
    r"|(quantities|observations)\..+\.(value|integral|formula|weight|std|detection_limit)"
)


class Stated(NamedTuple):
    """A value that was written with a unit."""

    key: str
    text: str
    dimension: Dimension


def _volume(case: Case) -> Dimension:
    """That of the domain, per unit of each direction that the mesh lacks."""
    return LENGTH ** (0 if case.vessel else case.mesh.dimension + case.axisymmetric)


def _family_dimensions(case: Case) -> dict[str, Dimension]:
    usual = {"heat": TEMPERATURE, "head": LENGTH, **dict.fromkeys(COLLOID, _COLLOIDS)}
    return {family.name: usual.get(family.kind) or concentration_of(family.name) for family in case.families}


def _dimension_of_key(case: Case, key: str) -> Dimension | None:
    """That of a key of the problem, if it has one of its own."""
    if dimension := next((own for pattern, own in _FIXED.items() if re.fullmatch(pattern, key)), None):
        return dimension
    if re.fullmatch(_WATER_RATE, key):
        return _volume(case) / TIME
    if key == "aggregation.rate" and str(case.resolved["aggregation"]["kernel"]) in KERNELS:
        return (_COLLOIDS * TIME) ** -1
    for pattern, per in ((_OF_A_FAMILY, PURE), (_SOURCE, TIME)):
        if (parts := re.fullmatch(pattern, key)) and (own := _family_dimensions(case).get(parts[parts.lastindex or 0])):
            return own / per
    return None


def _dimension_of_quantity(case: Case, units: Units, quantity: Quantity) -> Dimension | None:
    if (own := units.dimension_of(quantity.expression)) is None:
        return None
    if quantity.through is not None and not quantity.per_water:
        is_water = quantity.expression.names == {f for head in case.families.of_kind("head") for f in head.fields}
        own = (PURE if is_water else own) * _volume(case) / TIME
    elif quantity.through is None and quantity.at is None and quantity.operands is None:
        own *= _volume(case)
    return own * TIME if quantity.cumulative else own


def dimension_observed(case: Case, source: ObservationSource) -> Dimension | None:
    """The dimension of what an [[observations]] table measures, or None if it is not known."""
    if (flux := source.flux) is None:
        return case.units.dimension_of(source.value)
    value = Expression(case.families["head"].fields[0]) if flux.of == "water" and case.solves_flow else source.value
    quantity = Quantity(value, through=flux.through, cumulative=flux.cumulative, per_water=flux.per_water)
    return _dimension_of_quantity(case, case.units, quantity)


def _texts(tables: Any, key: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(tables, Mapping):
        for name, value in tables.items():
            yield from _texts(value, f"{key}.{name}" if key else name)
    elif isinstance(tables, list):
        for value in tables:
            yield from _texts(value, key)
    elif isinstance(tables, str):
        yield key, tables


class _Inference:
    """Learns the dimension of each name from the values that have units, and refuses a value that contradicts it."""

    def __init__(self, case: Case, stated: Sequence[Stated]) -> None:
        families = _family_dimensions(case)
        usual = {**dict.fromkeys("xyz", LENGTH), "t": TIME, "i": PURE, FREE_SHARE: PURE, SPEED: _SPEED, **families}
        usual |= {field: families[family.name] for family in case.families for field in family.fields}
        named = (value for value in stated if value.key.startswith(("parameters.", "definitions.")))
        self._with_units = {value.key.partition(".")[2]: value.dimension for value in named}
        self._known = {name: own for name, own in usual.items() if name not in case.parameters} | self._with_units
        self.units = replace(case.units, dimensions=self._known)
        self._case, self._stated = replace(case, units=self.units), stated

    def _require(self, key: str, text: str, dimension: Dimension, expected: Dimension) -> None:
        expected = self.units.resolved(expected)
        if (concentrations := expected.concentrations_for(dimension)) is None:
            example = f", as in {own}" if (own := self.units.spelled(expected)) else ""
            hint = " It is per unit of each direction that the mesh lacks." * bool(re.fullmatch(_WATER_RATE, key))
            raise InputError(f"{key}: {text[:80]!r} is {dimension}, but this must be {expected}{example}.{hint}")
        self._known |= concentrations

    def _formulas(self) -> Iterator[tuple[str, str, Expression]]:
        """The key, the text and the tree of each formula at a key that has a dimension."""
        case = self._case
        written_out = {name: tree for name, tree in case.vocabulary.definitions.items() if name not in self._with_units}
        anything = replace(case.vocabulary, names=None, definitions=written_out)
        for key, text in _texts({name: table for name, table in case.resolved.items() if name != "observations"}):
            if _dimension_of_key(case, key):
                with contextlib.suppress(InputError):  # its own reader has accepted it, so it is no formula
                    yield key, text, parse(text, anything, key)

    def check_problem(self) -> None:
        """Check each value of the problem that has a unit, and each formula of parameters that have one."""
        case, formulas = self._case, list(self._formulas())
        for value in self._stated:
            if expected := _dimension_of_key(case, value.key):
                self._require(*value, expected)
        # A parameter with no unit has the dimension of a key that holds just its name.
        coefficients = [entry for entries in case.coefficients.values() for entry in entries]
        for tree in (*coefficients, *(tree for _, _, tree in formulas)):
            is_new = not tree.arguments and tree.head in case.parameters and tree.head not in self._known
            if is_new and (own := _dimension_of_key(case, tree.key.partition(" (species")[0])):
                self._known[str(tree.head)] = own
        for key, text, tree in formulas:
            dimension, expected = self.units.dimension_of(tree), _dimension_of_key(case, key)
            if dimension and expected and not tree.names.isdisjoint(self._with_units):
                # It may read a field, so it may hold a concentration that is not yet known.
                unknown = Dimension.of(power for power in dimension.powers if power[0] not in BASE_DIMENSIONS)
                self._require(key, text, dimension / unknown, expected / unknown)

    def learn_quantities(self) -> dict[str, Dimension | None]:
        """The dimension of each quantity and of each derived number."""
        case, definitions = self._case, self._case.vocabulary.definitions
        own = {n: self.units.dimension_of(definitions[n]) for n in case.settings.estimate.derived if n in definitions}
        operands = {name: quantity.operands or () for name, quantity in case.quantities.items()}
        for name in TopologicalSorter(operands).static_order():
            own[name] = dimension = _dimension_of_quantity(case, self.units, case.quantities[name])
            self._known |= {quantity_leaf(name): dimension} if dimension else {}
        return own

    def check_settings(self, quantities: Mapping[str, Dimension | None]) -> None:
        """Check the other values that have a unit, such as the arguments of a distribution."""
        for value in (value for value in self._stated if not _dimension_of_key(self._case, value.key)):
            expected = None if re.fullmatch(_FREE, value.key) else PURE
            if parts := re.fullmatch(_OF_A_NAME, value.key):
                name = parts[parts.lastindex or 0]
                expected = quantities.get(name) if parts[2] else self._known.setdefault(name, value.dimension)
            elif parts := re.fullmatch(r"observations\.(\d+)\.(std|detection_limit)", value.key):
                source = self._case.settings.observations[int(parts[1])]
                expected = PURE if source.log and parts[2] == "std" else dimension_observed(self._case, source)
            if expected:
                self._require(*value, expected)

    def learn_labels(self) -> None:
        """A family's label may be all that says what its concentration counts."""
        for name, label in self.units.labels.items():
            if name in self._known and name not in self._case.parameters and (unit := known_unit(label)):
                self._known |= self.units.resolved(self._known[name]).concentrations_for(unit.dimension) or {}


def checked_units(case: Case, stated: Sequence[Stated]) -> Units:
    """The case's units, with a dimension and a label for every name that has one. A wrong unit is an InputError."""
    inference = _Inference(case, stated)
    inference.check_problem()
    inference.check_settings(quantities := inference.learn_quantities())
    inference.learn_labels()
    units, labels, remarks = inference.units, dict[str, str](), list[str]()
    names = ["t", *"xyz"[: case.mesh.dimension], *(family.name for family in case.families), *case.parameters]
    for name in dict.fromkeys([*names, *quantities, *units.labels]):
        dimension = quantities[name] if name in quantities else units.dimensions.get("t" if name == "time" else name)
        if name in quantities and dimension is None:  # a number in its formula may convert it to the user's label
            label, remark = units.labels.get(name), None
        else:
            label, remark = true_label(units.labels.get(name), dimension, units)
        labels |= {name: label} if label else {}
        remarks += [f"units.{name}: {remark}"] if remark else []
    return replace(units, labels=labels, remarks=tuple(remarks))
