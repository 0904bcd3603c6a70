"""The cheapest h and τ whose bound meets a tolerance with a given confidence.

The orders of convergence propose them. The search for a resolution then runs that proposal, and refines it if it must.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from thermo_fd.analysis.accuracy.resolution import Resolution
from thermo_fd.analysis.accuracy.richardson import usable_order
from thermo_fd.analysis.accuracy.search import Search, Verdict
from thermo_fd.analysis.accuracy.twins import Twins
from thermo_fd.analysis.bounds.converge import Calibration
from thermo_fd.analysis.bounds.growth import sharp_growth
from thermo_fd.analysis.bounds.refinement import Gaps
from thermo_fd.errors import ComputationError
from thermo_fd.model import limits
from thermo_fd.model.case import Case
from thermo_fd.model.checks.health import Breakdown
from thermo_fd.model.checks.resolution import CELLS_PER_MOLLIFIER_WIDTH
from thermo_fd.model.checks.scales import largest_cell_peclet
from thermo_fd.model.geometry.lattice import Lattice
from thermo_fd.model.settings.uq import PlanSettings
from thermo_fd.workbench import AllFields, Values, Workbench

# The constants were calibrated at the case's own h and τ, and say little about much coarser ones.
_MOST_COARSENING = 4
# For the surrogates' own error, and for the drift of the constants between resolutions.
_MARGIN = 1.1
# A plan is checked at this many even times, besides some early ones.
_CHECKED_TIMES = 40


class Parts(NamedTuple):
    """Joint draws of the bound's parts, at a mesh `ratio` times as coarse as the case's, and at the step `tau`."""

    data: np.ndarray
    space: np.ndarray
    time: np.ndarray
    ratio: float
    tau: float


class Offer(NamedTuple):
    """A mesh: its h over the case's, its number of cells, and the keys that give it."""

    ratio: float
    cells: int
    keys: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Plan:
    """With no `offer`, none meets the tolerance.

    `end` and `worst` are the bounds that running it gave, if it was run.
    """

    data_part: float
    offer: Offer | None = None
    tau: float = math.nan
    end: float | None = None
    worst: float | None = None
    worst_time: float | None = None


def _offer(mesh: Lattice, cells: tuple[int, ...]) -> Offer:
    """Without making the mesh. Its cells widen by the same law, so its last over its first is another number."""
    now, wanted = np.array(mesh.divisions), np.array(cells)
    growth = np.log(mesh.stretch) * now / np.maximum(1, now - 1)
    # The longest cell's share of its axis, which is 1 / wanted where there is no growth.
    longest = special.exprel(-np.abs(growth) / wanted) / special.exprel(-np.abs(growth)) / wanted
    keys: dict[str, Any] = {"mesh.cells": list(cells), "mesh.refine": 0}
    if not mesh.is_regular:
        keys["mesh.stretch"] = [float(f"{ratio:.6g}") for ratio in np.exp(growth * (wanted - 1) / wanted)]
    h = float(np.linalg.norm(np.ptp(mesh.points, axis=0) * longest))
    return Offer(h / mesh.h, math.prod(cells) * math.factorial(mesh.dimension), keys)


def _meshes(case: Case) -> list[Offer]:
    mesh = case.mesh
    if not isinstance(mesh, Lattice):
        refine = mesh.refinements
        return [
            Offer(2.0**-k, mesh.cell_count * 2 ** (k * mesh.dimension), {"mesh.refine": refine + k}) for k in range(24)
        ]
    coarsest = min(_MOST_COARSENING, max(1, 2 / max(largest_cell_peclet(case, case.parameters), 1e-9)))
    if case.mollifier:
        coarsest = min(coarsest, max(1, case.mollifier.width / CELLS_PER_MOLLIFIER_WIDTH / mesh.h))
    if case.solves_flow:  # its Péclet number is not known beforehand, and a well needs its cells
        coarsest = 1
    factors = np.geomspace(1 / coarsest, 1e4, 400)
    counts = {tuple(math.ceil(n * f) for n in mesh.divisions) for f in factors}
    return [_offer(mesh, cells) for cells in sorted(counts)]


class Planner:
    """`points` are the inputs at which a proposal is run. The first is a sample at the wanted confidence."""

    def __init__(
        self, settings: PlanSettings, calibration: Calibration, bench: Workbench, points: Sequence[Values]
    ) -> None:
        self._settings, self._calibration, self._bench, self._case = settings, calibration, bench, calibration.case
        self._points = points if settings.worst_time else points[:1]
        self._offers = [offer for offer in _meshes(self._case) if offer.cells <= limits.CELLS]
        shares = np.union1d(np.linspace(0, 1, _CHECKED_TIMES + 1), np.geomspace(1e-3, 1, 10))
        self._times = shares * self._case.time.end

    def _cheapest(self, parts: Parts, coarsening: float) -> tuple[Offer, float] | None:
        """By the orders of convergence, and at most `coarsening` times coarser than where the parts were found."""
        case, (tolerance, confidence) = self._case, (self._settings.tolerance, self._settings.confidence)
        order_h, order_tau = (
            usable_order(self._calibration.order_h, 2, 2),
            usable_order(self._calibration.order_tau, case.time.order, case.time.order),
        )
        found = []
        for offer in (offer for offer in self._offers if offer.ratio <= coarsening * parts.ratio * (1 + 1e-9)):
            ratio = offer.ratio / parts.ratio
            left = tolerance - parts.data - _MARGIN * parts.space * max(ratio**order_h, ratio**2)
            room = float(np.quantile(left / np.maximum(_MARGIN * parts.time, 1e-30 * tolerance), 1 - confidence))
            if room > 0:
                tau = parts.tau * min(room ** (1 / (order_tau if room < 1 else case.time.order)), coarsening)
                if (steps := math.ceil(case.time.end / tau)) <= limits.STEPS:
                    found.append((offer, case.time.end / steps))
        return min(found, key=lambda choice: self._resolution(*choice).work(case), default=None)

    def _resolution(self, offer: Offer, tau: float) -> Resolution:
        own = Resolution.of(self._case)._replace(step=tau)
        if own.cells:
            return own._replace(cells=tuple(offer.keys["mesh.cells"]))
        return own._replace(levels=offer.keys["mesh.refine"] - self._case.mesh.refinements)

    def _offer_of(self, resolution: Resolution) -> Offer:
        mesh = self._case.mesh
        return _offer(mesh, resolution.cells) if isinstance(mesh, Lattice) else self._offers[resolution.levels]

    def _verdict(self, twins: Twins) -> Verdict:
        """The bound's space and time parts, each the largest over the points. It keeps their sum at each time."""
        parts = []
        for values in self._points:
            (states,), ailments = twins.base.observe(values, [(AllFields(), self._times)])
            if unstable := [ailment for ailment in ailments if ailment.unstable]:
                raise Breakdown(unstable[0].message, unstable)
            gaps, calibration = Gaps(twins, values, self._times, states), self._calibration
            parts.append([calibration.space_part(gaps.space.sum(axis=1)), calibration.time_part(gaps.time.sum(axis=1))])
        space, time = np.max(parts, axis=0)
        self._sums, judged = space + time, slice(None) if self._settings.worst_time else slice(-1, None)
        return Verdict(self._sums[judged].max(), "the bound", space[judged].max(), time[judged].max(), early=0.0)

    def _data_at_worst(self, at_the_end: float) -> float:
        errors = [self._calibration.data_errors(values) for values in self._points]
        if not self._settings.worst_time or not np.any(errors):
            return at_the_end
        times = np.array([0.02, 0.1, 0.3, 0.6, 1]) * self._case.time.end
        growth = sharp_growth(self._bench, self._bench.linearise(self._points[0], times), tolerance=1e-2)
        return max(at_the_end, float((growth.constants @ np.transpose(errors)).max()))

    def plan(self, parts: Parts) -> Plan:
        tolerance, worst_time = self._settings.tolerance, self._settings.worst_time
        data = self._data_at_worst(float(np.quantile(parts.data, self._settings.confidence)))
        own_data = max(float(parts.data[0]), data * worst_time)
        proposal = self._cheapest(parts, 1.0 if worst_time else _MOST_COARSENING) if data < tolerance else None
        if proposal is None or own_data >= tolerance:
            return Plan(data)
        if not (start := self._resolution(*proposal)).fits(self._case):
            return Plan(data, *proposal)
        search = Search(self._case, self._bench.comm, self._verdict, fixed=("grading", "blocking"))
        try:
            choice = search.run(search.resolving(start, self._points), tolerance - own_data)
        except ComputationError:
            return Plan(data)
        offer, tau, verdict = self._offer_of(choice.resolution), choice.resolution.step, choice.verdict
        if choice.obstacle:
            measured = Parts(
                np.array([own_data]), np.array([verdict.space]), np.array([verdict.time]), offer.ratio, tau
            )
            return Plan(data, *(self._cheapest(measured, 1.0) or (None, math.nan)))
        bounds, worst = own_data + self._sums, int(self._sums.argmax())
        return Plan(data, offer, tau, float(bounds[-1]), float(bounds[worst]), float(self._times[worst]))
