"""The fingerprints under which the releases up to d91ce71 stored their work, which is still read.

They left some things out. Where two problems could share one, it is None, and that work is computed again.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from thermo_fd.model.case import Case
from thermo_fd.model.formulas.expressions import ZERO, Expression, region_of
from thermo_fd.model.formulas.parser import curve_at
from thermo_fd.model.releases import corrections, quantity_options
from thermo_fd.model.settings.observations import Observations
from thermo_fd.model.timing.edges import all_edges, pulse_edges
from thermo_fd.results.stores.store import entry_name

_FORMAT = 1
_FIRST_TABLES = ("parameters", "time", "model", "mollifier", "aggregation", "initial", "source", "boundary")
_LATER_TABLES = ("definitions", "medium", "sites", "solutes", "flow", "wells", "sizes")


def _with_whole_curves(case: Case) -> Case:
    """The case with each curve in a quantity as one node. The releases did not write a curve out by its terms."""
    wholes = {basis: curve for curve in case.vocabulary.curves.values() for _, basis in curve.terms}

    def whole(node: Expression) -> Expression | None:
        last = node
        while last.curve is None and last.head in ("+", "*") and last.arguments:
            last = last.arguments[-1]
        if last.curve in wholes and node == curve_at(curve := wholes[last.curve], last.arguments[0]):
            return Expression("curve", (last.arguments[0].rewritten(whole),), node.key, curve)
        return None

    if not wholes:
        return case
    quantities = {name: replace(q, expression=q.expression.rewritten(whole)) for name, q in case.quantities.items()}
    return replace(case, quantities=quantities)


def _later_features(case: Case) -> dict[str, Any]:
    """What came after the first release. Each counted only if the case had it."""
    features = {table: case.resolved.get(table) for table in _LATER_TABLES}
    features["curves"] = {n: entry_name(c.stepwise, [c.knots, c.values]) for n, c in case.vocabulary.curves.items()}
    features["quantities"] = quantity_options(case)
    expressions = [*case.driving_expressions(), *case.initial, *(q.expression for q in case.quantities.values())]
    regions = sorted({region for e in expressions for region in map(region_of, e.names) if region is not None})
    features["regions"] = {name: entry_name(name, [case.mesh.regions[name]]) for name in regions}
    features["curves in quantities"] = [
        n.curve.name for q in case.quantities.values() for n in q.expression.walk() if n.curve
    ]
    features["axisymmetric"] = case.axisymmetric
    features["averaged jumps"] = case.averaged_jumps
    features["given"] = {name: repr(field) for name, field in case.given.items()}
    features["subdivisions"] = case.time.subdivisions != 1 and case.time.subdivisions
    features["retardation inside"] = [f.name for f in case.families if any(e != ZERO for e in case.stored(f).inside)]
    features["edges left out"] = len(all_edges(case)) - len(pulse_edges(case))
    features["corrected"] = corrections(case)
    return {name: value for name, value in features.items() if value}


def _is_ambiguous(case: Case) -> bool:
    """Whether work under the released fingerprint may be that of another problem."""
    # The rows of a state are in the order of the sites and of the solutes, which was left out.
    has_an_order = any(len(case.resolved.get(table, ())) > 1 for table in ("sites", "solutes"))
    # The name of a well's rate was read as a formula, as in B1-deep_rate.
    rates = (case.coefficients[well.rate][0].head for well in case.wells)
    is_misread = any(rate in case.parameters and not str(rate).isidentifier() for rate in rates)
    # Steps did not land where two values of a stepwise curve were equal, though their parameters differed.
    has_other_steps = any(
        (np.diff(basis.values)[np.diff(curve.values) == 0] != 0).any()
        for curve in case.vocabulary.curves.values()
        for _, basis in curve.terms * curve.stepwise
    )
    return has_an_order or is_misread or has_other_steps


def of_case(case: Case, *extras: Any) -> str | None:
    """The released fingerprint of a run's checkpoints or, with `extras`, of a sweep's samples."""
    if _is_ambiguous(case):
        return None
    case, tables = _with_whole_curves(case), [case.resolved.get(table) for table in _FIRST_TABLES]
    about = [_FORMAT, tables, list(case.boundaries), repr(case.quantities), extras]
    cells = (piece.cells for piece in case.mesh.pieces())
    walls = [case.mesh.exterior[0][wall.facets] for wall in case.walls]
    return entry_name(
        [*about, *filter(None, [_later_features(case)])], itertools.chain([case.mesh.points], cells, walls)
    )


def of_fit(case: Case, experiments: Sequence[tuple[Case, Sequence[Observations]]]) -> str | None:
    """The released fingerprint of a fit's solves. It left out which experiment has each table."""
    problems = [of_case(own, own.settings.solver.petsc) for own, _ in experiments]
    data = [rows for _, tables in experiments for rows in tables]
    if None in problems or 1 < len(experiments) < len(data):
        return None
    asked = [array for rows in data for array in (rows.times, rows.until, rows.points, rows.to)]
    searched = [(name, u.lower, u.upper, u.nodes) for name, u in case.settings.estimate.unknowns.items()]
    return entry_name([_FORMAT, problems, searched, [rows.source.value_text for rows in data]], asked)
