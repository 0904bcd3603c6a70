"""A case whose rough data are integrated in space instead of sampled.

A cell takes the mean of a coefficient, and a vertex the mean of a datum under its hat function. No one mean is right
for what conducts: the truth lies between the arithmetic mean and the harmonic one (Wiener, 1912), which is exact in 1D.
"""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np

from thermo_fd.model.case import Case
from thermo_fd.model.data import Site, data_of, with_data
from thermo_fd.model.evaluation import Values
from thermo_fd.model.formulas.expressions import COORDINATES, GATHERED, MEAN, ONE, Expression, call
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.model.jumps import is_fixed_in_space, ramped
from thermo_fd.model.quadrature.intervals import Interval
from thermo_fd.model.quadrature.references import numbers_in, references, throughout
from thermo_fd.model.quadrature.subdivision import (
    ON_THE_END,
    Judge,
    boxes_of,
    functions_in,
    gauss_points,
    subdivided,
)
from thermo_fd.model.sizes.species import split_product

# How many pieces may be added to the cells. A datum that changes in time is integrated anew in every step.
_MORE_PIECES, _MORE_PIECES_IN_EVERY_STEP = 30_000, 3_000
# By the dimension of a piece.
_HALVINGS = {1: 30, 2: 36, 3: 45}
# A jump that a parameter moves is a ramp this many cells wide, which the pieces can follow. So it has a derivative.
_RAMP_ON_LINES, _RAMP_IN_VOLUMES = 1e-3, 0.125
# A large mesh is first judged on this many boxes, since most data are smooth on those too.
_COARSE_BOXES = 4096
# It keeps the reciprocal of a coefficient and its slope finite where that is zero.
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Points in these `cells`, with weights. It gives means on the cells, or else under the vertices' hat functions.

    Only the vertices that are `near` a subdivided cell take their means, since a sample is more accurate elsewhere.
    """

    cells: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    on_cells: bool
    near: np.ndarray | None = None


def _pieces_of(case: Case, site: Site) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the cells or the facets where a datum is read, and the cell of each."""
    mesh = case.mesh
    if site.boundary is None:
        return mesh.points[mesh.cells], np.arange(mesh.cell_count)
    facets = case.facets_of(site.boundary, "boundary")
    return mesh.points[mesh.exterior[0][facets]], mesh.exterior[1][facets]


def _covering_boxes(mesh: Mesh) -> Interval:
    """Each cell lies wholly in one of them."""
    whole, count = (
        Interval(mesh.points.min(axis=0), mesh.points.max(axis=0)),
        round(_COARSE_BOXES ** (1 / mesh.dimension)),
    )
    low = np.stack(np.meshgrid(*np.linspace(*whole, count, endpoint=False).T), axis=-1).reshape(-1, mesh.dimension)
    return Interval(low, np.minimum(low + (whole.high - whole.low) / count + mesh.h, whole.high))


def _functions(case: Case, values: Values, formulas: Sequence[Expression]) -> list[Expression]:
    return functions_in(formulas, COORDINATES, {*numbers_in(case, values), "t"})


def _judge(case: Case, values: Values, functions: Sequence[Expression]) -> Judge:
    return Judge(functions, COORDINATES[: case.mesh.dimension], references(case, values, functions, COORDINATES))


def _boxes(case: Case, site: Site) -> Interval:
    """A jump on a face is exact for the cells, but not for the vertices."""
    within = Interval(case.mesh.points.min(axis=0), case.mesh.points.max(axis=0))
    return boxes_of(_pieces_of(case, site)[0], -ON_THE_END if site.on_cells else ON_THE_END / 10, within)


def _resistance(formula: Expression) -> Expression:
    return call("/", 1, call("+", formula, _TINY))


def _factors(case: Case, formula: Expression) -> list[Expression]:
    """The formula or, if it reads the fields, those of its factors that do not."""
    if not case.families.used_by([formula]):
        return [formula]
    parts = {"*": formula.arguments, "/": formula.arguments[:1]}.get(str(formula.head), ())
    return [factor for part in parts for factor in _factors(case, part)]


def rough_in_space(case: Case, values: Values, formulas: Sequence[Expression], site: Site) -> list[Expression]:
    """The parts of these data that some cell does not resolve. What conducts is also judged by its reciprocal."""
    factors = [factor for formula in formulas for factor in _factors(case, formula)] if site.conducts else []
    resistances = {_resistance(factor): factor for factor in factors if not factor.is_affine_in(frozenset(COORDINATES))}
    functions, mesh = _functions(case, values, [*formulas, *resistances]), case.mesh
    if functions and mesh.cell_count > 4 * _COARSE_BOXES and site.boundary is None:
        judge = _judge(case, values, functions)
        functions = judge.those_rough(judge.rough_on(_covering_boxes(mesh)))
    if not functions or (site.boundary is not None and mesh.dimension == 1):
        return []
    judge = _judge(case, values, functions)
    return [resistances.get(node, node) for node in judge.those_rough(judge.rough_on(_boxes(case, site)))]


def rough_on_cells(case: Case, values: Values) -> dict[str, list[Expression]]:
    """By key, the rough functions in the coefficients that are constant on each cell."""
    rough: dict[str, list[Expression]] = {}
    for site, formulas in data_of(case, quantities=False).items():
        nodes = set(rough_in_space(case, values, formulas, site)) if site.on_cells else set()
        for formula in formulas if nodes else ():
            rough |= {formula.key: own} if (own := list(nodes.intersection(formula.walk()))) else {}
    return rough


def jumping_inside_cells(case: Case, values: Values) -> list[str]:
    """The keys of the coefficients that are constant on each cell, but jump inside some."""
    return [key for key, nodes in rough_on_cells(case, values).items() if any(node.jumps for node in nodes)]


def _sizes(corners: np.ndarray) -> np.ndarray:
    """In proportion to the simplices' lengths, areas or volumes."""
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))


def _quadrature(
    case: Case, values: Values, formula: Expression, corners: np.ndarray, cells: np.ndarray, on_cells: bool
) -> Quadrature:
    """Fitted to a formula on these simplices."""
    functions = _functions(case, values, [formula])
    judge = Judge(functions, COORDINATES[: case.mesh.dimension], throughout(case, values, functions))
    budget = _MORE_PIECES_IN_EVERY_STEP if case.changes([formula]) else _MORE_PIECES
    pieces = subdivided(corners, judge, budget + len(cells), _HALVINGS[corners.shape[1] - 1])
    points, count = gauss_points(pieces).reshape(-1, case.mesh.dimension), corners.shape[1]
    weights = np.repeat(_sizes(corners)[pieces.owners] * pieces.shares, count)
    weights = weights * points[:, 0] if case.axisymmetric else weights
    near = np.unique(case.mesh.cells[cells[pieces.owners[pieces.shares < 1]]])
    return Quadrature(np.repeat(cells[pieces.owners], count), points, weights, on_cells, near)


def quadrature_for(case: Case, values: Values, formula: Expression, site: Site) -> Quadrature:
    """For what conducts, it resolves the reciprocal too."""
    formula = _resistance(formula) if site.conducts else formula
    corners, cells = _pieces_of(case, site)
    if site.boundary is None and not case.mesh.is_simplicial:
        corners, cells = np.concatenate([corners[:, [0, 1, 3]], corners[:, [0, 2, 3]]]), np.tile(cells, 2)
    return _quadrature(case, values, formula, corners, cells, site.on_cells)


def _along_edges(case: Case, values: Values, formula: Expression) -> list[Quadrature]:
    """One for each edge of a cell. In more than one dimension, a cell that resolves the formula has just its centre."""
    mesh, judge, rules = case.mesh, _judge(case, values, _functions(case, values, [formula])), []
    is_rough = judge.rough_on(_boxes(case, Site(on_cells=True))).any(axis=0) | (mesh.dimension == 1)
    rough, smooth = np.flatnonzero(is_rough), np.flatnonzero(~is_rough)
    corners = (1 - ON_THE_END) * mesh.points[mesh.cells[rough]] + ON_THE_END * mesh.centres[rough, None]
    centres = Quadrature(smooth, mesh.centres[smooth], np.ones(len(smooth)), on_cells=True)
    for edge in itertools.combinations(range(mesh.corners), 2) if len(rough) else ():
        rule = _quadrature(case, values, formula, corners[:, edge], rough, on_cells=True)
        points, weights = np.vstack([rule.points, centres.points]), np.append(rule.weights, centres.weights)
        rules.append(Quadrature(np.append(rule.cells, smooth), points, weights, on_cells=True))
    return rules or [centres]


@dataclass(frozen=True, eq=False)
class Integration:
    """Integrates the data that the mesh of `case` does not resolve, on that mesh or on any other.

    The jumps that the parameters `varied` move are integrated too. With `lower`, whatever conducts takes its least
    harmonic mean along a cell's edges, since a thin barrier must cut every edge that it crosses.
    """

    case: Case
    values: Values
    varied: Collection[str] = ()
    lower: bool = False

    def _rough(self, case: Case) -> dict[Site, set[Expression]]:
        own, rough = replace(case, mesh=self.case.mesh), {}
        for site, formulas in data_of(own).items():
            moving = [node for node in _functions(own, self.values, formulas) if self._moves(node)]
            rough[site] = {*rough_in_space(own, self.values, formulas, site), *moving}
        return {
            site: nodes for site, nodes in rough.items() if nodes and (site.boundary is None or own.mesh.dimension > 1)
        }

    def _moves(self, node: Expression) -> bool:
        return not node.names.isdisjoint(self.varied) and is_fixed_in_space(self.case, node)

    @cached_property
    def _own(self) -> dict[Site, set[Expression]]:
        return self._rough(self.case)

    @property
    def is_needed(self) -> bool:
        return bool(self._own)

    @property
    def key(self) -> str:
        """The same for those of one case that integrate alike."""
        nodes = [node for own in self._own.values() for node in own]
        names = sorted({name for node in nodes for name in node.names}.intersection(numbers_in(self.case, self.values)))
        moving = [(name, self.values.get(name, self.case.parameters[name]), name in self.varied) for name in names]
        return repr((len(nodes), moving, self.lower))

    @property
    def has_two_bounds(self) -> bool:
        return self.case.mesh.dimension > 1 and any(site.conducts for site in self._own)

    def __call__(self, case: Case) -> Case:
        rough = self._own if case.vocabulary is self.case.vocabulary else self._rough(case)
        means = {site: _Means(self, case, site, nodes) for site, nodes in rough.items()}
        return with_data(case, lambda formula, site: means[site].of(formula) if site in means else formula)


class _Means:
    """Rewrites the data of one site. Factors and terms are taken apart, so that most means are found just once."""

    def __init__(self, integration: Integration, case: Case, site: Site, rough: Collection[Expression]) -> None:
        self._values, self._varied, self._case, self._site = integration.values, integration.varied, case, site
        self._is_harmonic = site.conducts and (integration.lower or case.mesh.dimension == 1)
        self._known: dict[Expression, Expression] = {}
        self._has_rough = dict.fromkeys(rough, True)

    def _is_rough(self, node: Expression) -> bool:
        if node not in self._has_rough:
            self._has_rough[node] = node.varies_in_space and any(map(self._is_rough, node.named_arguments))
        return self._has_rough[node]

    def of(self, formula: Expression) -> Expression:
        def rule(node: Expression) -> Expression | None:
            if not self._is_rough(node):
                return node
            factor, rest = split_product(node, self._is_rough)
            # A mean that reads the fields is not local to a vertex, as the implicit terms must be.
            reads_fields = self._case.families.used_by([rest]) and not self._site.conducts
            if reads_fields or (node.head == "+" and not self._is_harmonic):
                return node if node.head == GATHERED else None
            if rest not in self._known:
                self._known[rest] = self._mean(rest)
            return self._known[rest] if factor == ONE else call("*", factor, self._known[rest])

        return formula.rewritten(rule).written_at(formula.key)

    def _mean(self, formula: Expression) -> Expression:
        case, values = self._case, self._values
        on_lines = self._is_harmonic or case.mesh.dimension - (self._site.boundary is not None) == 1
        formula = ramped(case, formula, False, _RAMP_ON_LINES if on_lines else _RAMP_IN_VOLUMES, self._varied)
        if not self._is_harmonic:
            return Expression(MEAN, (formula,), over=quadrature_for(case, values, formula, self._site))
        resistance = _resistance(formula)
        means = (Expression(MEAN, (resistance,), over=rule) for rule in _along_edges(case, values, resistance))
        return call("/", 1, reduce(partial(call, "max"), means))
