"""The size and the dimension of a written unit, from pint, which is imported only when a unit must be read."""

import functools
import math
import re
import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

from thermo_fd.model.units import BASE_DIMENSIONS, TEMPERATURE, Dimension, Units

# What a laboratory counts. pint would take a particle for a share of a mole.
COUNTED = r"(?i:cfu|pfu|mpn|cells?|particles?|cop(?:y|ies)|counts?|spheres?|beads?)|#"
_NAME = r"(?:°?[^\W\d]+|%)"
_FACTOR = rf"\(*(?:1|{_NAME})\)*(?:\^-?\d(?:\.\d+)?\)*)?"
# pint evaluates what it is given, so it gets only names, small powers and brackets.
_PRODUCT = re.compile(rf"{_FACTOR}(?:[*/]{_FACTOR}){{0,9}}")
_VALUE = re.compile(r"\s*[-+−]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+−]?[0-9]+)?\s+([^\W\d]|[°%#(℃℉]|1\s*/).*")
_AMBIGUOUS = {
    r"pp[mbt]": "may be by mass or by volume. Write mg/L, mg/kg or the like",
    r"M(g|l|L|m|M|s)": "starts with M for mega, which is often a slip for milli. Write m, or use another unit",
}
_PINTS_DIMENSIONS = {f"[{'substance' if name == 'amount' else name}]": name for name in BASE_DIMENSIONS}


class UnitError(ValueError):
    """A unit cannot be read or converted. The message is a sentence that lacks only the key."""


class Unit(NamedTuple):
    """`size` is in SI units. `zero` is where a scale of temperature starts, in kelvins."""

    text: str
    size: float
    dimension: Dimension
    zero: float = 0.0

    def equals(self, other: "Unit") -> bool:
        return self.dimension == other.dimension and math.isclose(self.size, other.size) and self.zero == other.zero


@functools.cache
def _registry() -> Any:
    import pint  # it takes half a second, which a case with no units must not pay

    return pint.UnitRegistry()


def _in_pints_spelling(text: str) -> str:
    """'mg L⁻¹', 'mg·l-1' and 'CFU per mL' become products such as mg*L^-1."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("\N{MINUS SIGN}", "-").strip()
    text = re.sub(r"(?<![\w.])100\s*m[lL]\b", "dL", text)  # as microbes are counted
    text = re.sub(rf"(?<!\w)(?:{COUNTED})(?!\w)", "1", text.replace("**", "^").replace(" per ", "/"))
    text = re.sub(r"(?<=[^\W\d])\^?(-?\d)|\^\((-?[\d.]+)\)", lambda power: f"^{power[1] or power[2]}", text)
    text = re.sub(r"\s*([/^])\s*", r"\1", re.sub(r"°\s+", "°", text))
    return re.sub(r"\s*[*·⋅]\s*|\s+|\.(?=[^\W\d])", "*", re.sub("^/", "1/", text))


def _is_physical(name: str, powers: Mapping[str, float]) -> bool:
    """Whether a laboratory could mean it. pint would read the B of a replicate as a byte, and MG as a megagauss."""
    return all(power == int(power) for power in powers.values()) if powers else name in ("%", "percent", "permille")


@functools.lru_cache(1024)
def parse_unit(text: str) -> Unit:
    """The unit that this text spells, or UnitError."""
    spelled, unknown = _in_pints_spelling(text), UnitError(f"{text[:40]!r} is not a unit that is known.")
    if not _PRODUCT.fullmatch(spelled):
        raise unknown
    if re.search(r"/[^*/()]+\*", spelled):
        raise UnitError(f"{text!r} has two readings. Put brackets round what divides, as in mg/(L h).")
    for name in (names := re.findall(_NAME, spelled)):
        for cause in (cause for pattern, cause in _AMBIGUOUS.items() if re.fullmatch(pattern, name)):
            raise UnitError(f"{name!r} {cause}.")
    registry = _registry()
    try:
        is_physical = all(_is_physical(name, registry.parse_units(name).dimensionality) for name in names)
        unit = registry.parse_units(spelled)
        dimension = Dimension.of((_PINTS_DIMENSIONS[name], power) for name, power in unit.dimensionality.items())
        zero = registry.Quantity(0.0, unit).to_base_units().magnitude
    except Exception:  # pint passes on the errors of Python's tokenizer
        raise unknown from None
    if not is_physical:
        raise unknown
    return Unit(text, float(registry.get_base_units(unit)[0]), dimension, float(zero))


def known_unit(text: str) -> Unit | None:
    """The unit that this text spells, or None if it is free text."""
    try:
        return parse_unit(text)
    except UnitError:
        return None


def scaled(number: float, factor: float) -> float:
    """The product without its rounding errors, so that 600 min is exactly 10 h."""
    return number if factor == 1 else float(f"{number * factor:.14g}")


def factor_to_base(unit: Unit, base: Mapping[str, str]) -> float:
    """What a number in this unit is multiplied by. A temperature is never converted, as it may be a difference."""
    if unit.dimension == TEMPERATURE and not ("temperature" in base and unit.equals(parse_unit(base["temperature"]))):
        raise UnitError(
            "a temperature is not converted, as it may be a reading or a difference. Write all of them on one scale, "
            f'and name that in [units.base], as in temperature = "{base.get("temperature", unit.text)}".'
        )
    sizes = {"temperature": 1.0} | {name: parse_unit(text).size for name, text in base.items()}
    for name in (name for name, _ in unit.dimension.powers if name not in sizes):
        raise UnitError(f"{unit.text!r} needs a base unit of {name}. Give units.base.{name}.")
    factor = unit.size / math.prod(sizes[name] ** power for name, power in unit.dimension.powers)
    return 1.0 if math.isclose(factor, 1, rel_tol=1e-13) else factor


def has_unit(value: object) -> bool:
    """Whether it is a number, a space and a word, which no formula is."""
    return isinstance(value, str) and len(value) < 200 and bool(_VALUE.fullmatch(value))


def in_base_units(value: str, base: Mapping[str, str]) -> tuple[float, Dimension]:
    """The number and the dimension of a value that `has_unit`."""
    number, text = value.split(maxsplit=1)
    unit = parse_unit(text.strip())
    return scaled(float(number.replace("\N{MINUS SIGN}", "-")), factor_to_base(unit, base)), unit.dimension


def _preferred(spelled: str | None, units: Units) -> str | None:
    """The user's own name for this base unit, such as mg/L for µg/cm³, if a label has one."""
    if not spelled or (base := known_unit(spelled)) is None:
        return spelled
    named = filter(None, map(known_unit, dict.fromkeys(units.labels.values())))
    return next((unit.text for unit in named if unit.equals(base)), spelled)


def true_label(label: str | None, dimension: Dimension | None, units: Units) -> tuple[str | None, str | None]:
    """The unit to show for a number in the base units, and a remark if that is not the one the user gave."""
    usual = _preferred(units.spelled(dimension), units)
    if not label or (unit := known_unit(label)) is None:
        return label or usual, None
    own = units.spelled(unit.dimension) if usual is None else usual
    if own is None or (base := known_unit(own or "1")) is None or unit.equals(base):
        return label, None
    return own, (
        f"{label!r} converts nothing. Bare numbers and results are in the base units, so it is shown as "
        f"{repr(own) if own else 'a pure number'}. A number in {label} must carry that unit itself."
    )
