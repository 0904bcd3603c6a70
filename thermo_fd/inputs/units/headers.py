"""The unit of a column, from its header or from the row under that."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from thermo_fd.inputs.units.conversion import COUNTED, Unit, UnitError, factor_to_base, known_unit, parse_unit, scaled
from thermo_fd.model.units import LENGTH, MASS, PURE, TEMPERATURE, TIME, Dimension, Units, concentration_of

# Outside brackets only these count as units, or C/Ci would be in curies.
_COMMON = (
    r"(?:[kcdmµμunp]?(?:mol|[mglLM])|m?s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|yr|years?|ft"
    rf"|°[CF]|K|%|{COUNTED})(?:\^?[-−]?[1-3]|⁻?[¹²³])?"
)
_UNIT = rf"(?:1/)?{_COMMON}(?:(?:\s*[/·*.]\s*|\s+per\s+|\s+){_COMMON})*"
_TRAILING = rf"(?P<name>.*?)(?P<joint>^|\s*/\s*|,\s*|\s+in\s+|\s+)(?P<unit>{_UNIT})"
_IN_BRACKETS = r"[(\[{]((?:[^()\[\]{}]|\([^()]*\))*)[)\]}]"
_NO_UNIT = r"[-–—1]?|\w/\w_?[0₀o]|dimensionless|none"
# What these names measure settles whether Time/h is in hours or per hour.
_MEASURES = {
    r"t|time|age|duration|elapsed( time)?": TIME,
    r"depth|distance|length|height|head|level": LENGTH,
    r"vol(ume)?": LENGTH**3,
    r"mass": MASS,
    r"temp(erature)?": TEMPERATURE,
    r"c|conc\.?|concentration": concentration_of("anything"),
}


class Heading(NamedTuple):
    """A column's header, the cells of the rows of words under it, and the unit that the case states for it."""

    title: str
    below: Sequence[str] = ()
    stated: str | None = None


class Expectation(NamedTuple):
    """What a case says of the numbers in one role: their dimension if it is known, and the units it shows them in.

    Unless that `is_certain`, only those of the `labels` count that have the column's own dimension.
    """

    dimension: Dimension | None = None
    labels: Sequence[str] = ()
    is_certain: bool = True


class Conversion(NamedTuple):
    """What a column is multiplied by, its dimension if it has a unit, and what a user should know of that."""

    factor: float = 1.0
    dimension: Dimension | None = None
    remark: str | None = None

    def applied(self, values: np.ndarray) -> np.ndarray:
        return values if self.factor == 1 else np.array([scaled(value, self.factor) for value in values.tolist()])


def without_unit(title: str) -> str:
    """The name in a header such as Time/h or 'Conc, mg/L'."""
    is_in_capitals = title.isupper() and title[:3].isalpha()  # but not a ratio such as C/CM
    parts = re.fullmatch(_TRAILING, title[:200], re.IGNORECASE * is_in_capitals)
    return parts["name"] if parts and (parts["joint"].strip() or "/" in parts["unit"]) and parts["name"] else title


def _without_brackets(text: str) -> str:
    return re.sub(f"^{_IN_BRACKETS}$", r"\1", text)


def _written(heading: Heading) -> tuple[list[str], str | None]:
    """The texts that may be the column's unit. If that follows a slash, which may mean per, also the name before it."""
    if heading.stated is not None:
        return [heading.stated], None
    title = unicodedata.normalize("NFKC", heading.title[:200])
    texts = [text.strip().removeprefix("in ") for text in re.findall(_IN_BRACKETS, title)]
    texts.sort(key=lambda text: not re.fullmatch(_UNIT, text))  # pint would read the [Cl] of a name too
    if not texts and (parts := re.fullmatch(_TRAILING, title, re.IGNORECASE)):
        if multiple := re.search(r"\b(10\^?-?\d+|1e-?\d+)$", parts["name"]):
            return [title[multiple.start() :]], None
        if parts["joint"] == "/":
            return [parts["unit"]], parts["name"]
        texts = [parts["unit"]] * bool(parts["joint"].strip() or "/" in parts["unit"])
    if not texts and (rest := re.fullmatch(r".*, (pp[mbt]|\S*/[^,]*)", title)):
        texts = [rest[1]]
    below = (cell for cell in heading.below if not re.fullmatch(r"([-–—=_]{2,})?", cell))  # a rule is no unit
    return texts + [_without_brackets(cell).strip() for cell in below], None


def _readings(texts: Sequence[str], expected: Dimension | None) -> Iterator[Unit]:
    """The units that the texts spell. A time, a length or a concentration may be in capitals, as in MIN or MG/L."""
    yield from filter(None, map(known_unit, texts))
    for unit in filter(None, (known_unit(text.lower()) for text in texts if text.isupper() or text.istitle())):
        is_plain = unit.dimension in (TIME, LENGTH) or ("length", -3) in unit.dimension.powers
        if is_plain and expected and expected.admits(unit.dimension):
            yield unit


def _after_a_slash(text: str, name: str, expected: Dimension | None) -> Unit:
    measures = (own for pattern, own in _MEASURES.items() if re.fullmatch(pattern, name, re.IGNORECASE))
    expected = expected or next(measures, None)
    for unit in _readings([text, f"1/{text}"], expected):
        if expected and expected.admits(unit.dimension):
            return unit
    raise UnitError(f"'/{text}' may be a unit, a unit that divides, or a ratio. Write the unit in brackets.")


def _unit_of(heading: Heading, expected: Dimension | None) -> Unit | str | None:
    """The column's unit, or the cause why free text in its place, such as NTU, is none."""
    texts, name = _written(heading)
    if name is not None:
        return _after_a_slash(texts[0], name, expected)
    is_pure = any(texts) and heading.stated is None
    if not (texts := [text for text in texts if not re.fullmatch(_NO_UNIT, text, re.IGNORECASE)]):
        return Unit("-", 1.0, PURE) if is_pure else None
    units = list(_readings(texts, expected))
    fitting = [unit for unit in units if not expected or expected.admits(unit.dimension)]
    try:
        return (fitting or units or [parse_unit(texts[0])])[0]
    except UnitError as error:
        is_near = re.fullmatch(f"{_UNIT}|pp[mbt]", re.sub("[()]", "", texts[0]), re.IGNORECASE)
        if is_near or expected in (TIME, LENGTH) or heading.stated is not None:
            raise
        return str(error)


def is_a_unit(text: str) -> bool:
    """Whether a cell is a common unit, with brackets or without."""
    return bool(re.fullmatch(_UNIT, _without_brackets(text)))


def has_a_unit(text: str) -> bool:
    """Whether a cell is a common unit or a header with one. A remark that gives an amount is neither."""
    is_an_amount = re.search(r"(^|\s)[\d.]+\s", text)
    return is_a_unit(text) or (not is_an_amount and any(map(is_a_unit, _written(Heading(text))[0])))


def _unit_in_name(title: str, expected: Dimension | None) -> Unit | None:
    """The unit that a name such as hours, top_cm or conc_mg_l suggests. It is too doubtful to convert by."""
    words = [word for word in re.split(r"[\s_]+", title) if word != "per"]
    texts = [joint.join(words[-count:]) for count in (3, 2, 1) for joint in "/ "]
    # Where nothing is expected, a lone letter is more often an index than a unit.
    texts = [text for text in texts if re.fullmatch(_UNIT, text, re.IGNORECASE) and (expected or len(text) > 1)]
    return next((unit for unit in _readings(texts, expected) if not expected or expected.admits(unit.dimension)), None)


def _is_a_base_unit(unit: Unit, units: Units) -> bool:
    try:
        return unit.dimension == TEMPERATURE or factor_to_base(unit, units.base) == 1
    except UnitError:
        return False


def conversion(heading: Heading, expected: Dimension | None, units: Units) -> Conversion:
    """How a column gets into the base units, or UnitError. `expected` is the dimension that it must have, if known."""
    if expected is None and re.match(r"(time|duration|elapsed)\s*[(\[/,]", heading.title, re.IGNORECASE):
        expected = None if heading.stated else TIME
    unit = _unit_of(heading, expected)
    if isinstance(unit, str):
        return Conversion(remark=f"{unit} So its numbers were taken as they are.")
    if unit is None:
        hinted = None if heading.stated else _unit_in_name(heading.title, expected)
        if hinted and not _is_a_base_unit(hinted, units):
            taken = f"to be in {own}" if (own := units.spelled(hinted.dimension)) else "as they are"
            return Conversion(remark=f"its name suggests {hinted.text}, but its numbers were taken {taken}.")
        return Conversion()
    if expected and not expected.admits(unit.dimension):
        raise UnitError(f"{unit.text!r} is {unit.dimension}, but {expected} is needed here.")
    if unit.dimension == TEMPERATURE and "temperature" not in units.base:
        return Conversion(remark=f"its numbers were left in {unit.text}, as there is no units.base.temperature.")
    factor = factor_to_base(unit, units.base)
    is_sure = expected or heading.stated or factor == 1 or re.fullmatch(f"/?{_UNIT}", re.sub("[()]", "", unit.text))
    return Conversion(factor, unit.dimension, None if is_sure else f"{unit.text!r} was read as {unit.dimension}.")


def contradiction(heading: Heading, expectation: Expectation) -> str | None:
    """For a case that converts nothing: a remark if the column's unit is none of those that the case names for it."""
    expected, labels, is_certain = expectation
    if not labels or not (texts := _written(heading)[0]) or not set(texts).isdisjoint(labels):
        return None
    try:
        unit = _unit_of(heading, expected)
    except UnitError:
        return None
    if not isinstance(unit, Unit):
        return None
    named = [own for own in map(known_unit, labels) if own and (is_certain or own.dimension == unit.dimension)]
    if not named or any(map(unit.equals, named)):
        return None
    return (
        f"it is in {unit.text}, but the case says {named[0].text}, and its numbers were taken as they are. "
        "To have them converted, give [units.base]."
    )
