"""The values of a formula's other names, while it is subdivided along some axes."""

from collections.abc import Collection, Sequence

import numpy as np

from thermo_fd.model.case import Case
from thermo_fd.model.evaluation import Values, evaluate_at, on_vertices
from thermo_fd.model.formulas.expressions import COORDINATES, Expression
from thermo_fd.model.quadrature.intervals import Enclosures, Interval
from thermo_fd.model.quadrature.subdivision import boxes_of

# Times and places are tried at these shares of the run and of the cells. No round number falls there.
_SPREAD = (np.arange(7) + 0.381966) / 7
_SLICES_OF_THE_RUN = 4096
_SIZES_TRIED = 12


def numbers_in(case: Case, values: Values) -> dict[str, Interval]:
    """The parameters that do not vary in space."""
    numbers = {name: v for name, v in {**case.parameters, **values}.items() if not (callable(v) or np.ndim(v))}
    return {name: Interval(np.float64(value), np.float64(value)) for name, value in numbers.items()}


def _initial_fields(case: Case, values: Values, nodes: Sequence[Expression]) -> dict[str, Interval]:
    """The fields that these nodes read, as they start out in one cell."""
    names = case.families.readable & frozenset().union(*(node.names for node in nodes))
    whole, point = on_vertices(case, values) if names else {}, case.mesh.sample.centres[:1] if names else np.zeros(0)
    starts = {name: evaluate_at(case, Expression(name), point, whole, 0.0)[0] for name in names}
    return {name: Interval(start, start) for name, start in starts.items()}


def _whole_ranges(case: Case) -> dict[str, Interval]:
    places = map(Interval, case.mesh.points.min(axis=0), case.mesh.points.max(axis=0))
    ranges = {"t": Interval(0.0, case.time.end), "i": Interval(1.0, float(case.classes.largest))}
    return ranges | dict(zip(COORDINATES, places, strict=False))


def throughout(case: Case, values: Values, nodes: Sequence[Expression]) -> dict[str, Interval]:
    """Intervals with which these nodes are resolved at all times, places and sizes at once."""
    return _whole_ranges(case) | numbers_in(case, values) | _initial_fields(case, values, nodes)


def _liveliest(nodes: Sequence[Expression], names: Sequence[str], boxes: Interval, rest: dict[str, Interval]) -> list:
    """For each node, the box along these names on which it varies most."""
    enclose = Enclosures(rest | {name: Interval(boxes.low[:, k], boxes.high[:, k]) for k, name in enumerate(names)})
    with np.errstate(all="ignore"):
        widths = (np.nan_to_num(np.subtract(*enclose(node)[::-1]) + 0 * boxes.low[:, 0]) for node in nodes)
        return [int(width.argmax()) for width in widths]


def references(
    case: Case, values: Values, nodes: Sequence[Expression], axes: Collection[str], corners: np.ndarray | None = None
) -> dict[str, Interval]:
    """The parameters, and a column of times, places and sizes for those nodes that read them besides the `axes`.

    The places are in the pieces with these `corners`, by default the cells.
    """
    others = numbers_in(case, values) | _initial_fields(case, values, nodes)
    coordinates = [name for name in COORDINATES[: case.mesh.dimension] if name not in axes]
    mixed = [node for node in nodes if not node.names.isdisjoint({"t", "i", *coordinates}.difference(axes))]
    if not mixed:
        return others
    mesh, times = case.mesh.sample, np.linspace(0, case.time.end, _SLICES_OF_THE_RUN + 1)
    rest = dict.fromkeys(frozenset().union(*(node.names for node in mixed)), Interval(0.0, case.time.end))
    rest |= _whole_ranges(case) | others
    candidates = [
        (["t"] * ("t" not in axes), np.column_stack([times[:-1], times[1:]])[..., None]),
        (coordinates, mesh.points[mesh.cells] if corners is None else corners),
    ]
    chosen = [0]
    for names, pieces in (candidate for candidate in candidates if candidate[0]):
        chosen = [*_liveliest(mixed, names, boxes_of(pieces), rest), *(_SPREAD * len(pieces)).astype(int)]
        centres = pieces[chosen].mean(axis=1)
        others |= {name: Interval(centres[:, [k]], centres[:, [k]]) for k, name in enumerate(names)}
    if "i" not in axes and any("i" in node.names for node in mixed):
        sizes = np.unique(np.geomspace(1, case.classes.largest, _SIZES_TRIED).round())
        others = {
            name: Interval(*(np.repeat(end, len(sizes), 0) for end in own)) if np.ndim(own.low) else own
            for name, own in others.items()
        }
        column = np.tile(sizes, len(chosen))[:, None]
        others["i"] = Interval(column, column)
    return others
