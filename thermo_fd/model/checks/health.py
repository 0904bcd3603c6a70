"""Whether a run stayed stable and physical, judged from gauges that are read at every step."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from thermo_fd.doubts import Doubt, Kind
from thermo_fd.errors import ComputationError
from thermo_fd.model import limits
from thermo_fd.model.case import Case
from thermo_fd.model.checks.flow import NO_WAY_OUT, WORST_SURPLUS
from thermo_fd.model.checks.resolution import finer_mesh, shorter_step
from thermo_fd.model.checks.values import rule_for
from thermo_fd.model.checks.walls import CROSSING, complaint
from thermo_fd.model.fields import COLLOID

# As a share of the largest value. P1 elements undershoot a little at any sharp front.
_CLEARLY_NEGATIVE = 2e-3
# They undershoot more while a front forms at a wall. In this first share of a run, only a deeper dip counts.
START_UP = 0.02
# That dip, as a share of the field's size.
_DEEPLY_NEGATIVE = 0.05
_CLEARLY_OVERFILLED = 1.01
_CLEAR_ZIGZAG = 0.05
# An explicit term with rate r is stable while τ r is under this, by the scheme's order.
_STABLE_UP_TO = {1: 2.0, 2: 4 / 3}
# The τ r that a remedy aims for. It is well under the limit, as the solution should be accurate too.
_AIM = 0.25
# An instability within this many steps is mended by graded steps.
JUST_AFTER_THE_START = 3
BLOCKING = "the blocking by"
# With fewer species, the cut is taken to be part of the model that was meant.
LEAST_SPECIES_TO_WARN_OF_THE_CUT = 10
# With a constant kernel, this share of cut collisions lowers the mean cluster size by about as much.
_CLEARLY_CUT = 0.03
# With this share of Σ i² u in the last doubling of size, the cut starts to move that sum by a per cent.
_CLEARLY_NEAR_THE_LARGEST = 0.05
# Under this share of what is elsewhere, what reaches a place may be the noise ahead of a front.
_ARRIVED = 1e-6
_GELATION = (
    "This kernel grows faster than the cluster size, so the clusters can gel: in a finite time their mass runs off to "
    "infinite sizes. Past that gelation no sizes.largest is enough, so end the run before it, or add breakup."
)
# A run cannot go on once these gauges reach these readings.
_FATAL_FROM = {"closed": 0.0, "surplus": WORST_SURPLUS}
# These gauges are read before a step is solved, so they hold even if it fails.
READ_BEFORE_THE_SOLVE = ("least", "most", *_FATAL_FROM)
# A smaller surplus of water is as harmless as the solver's own errors.
_NOTABLE_SURPLUS = 1e-4
_ROUNDING = 1e-9
# A slower start, over what buoyancy could drive, is only the error of the mesh.
_AT_REST = 0.01


class Gauge(NamedTuple):
    """Something whose largest value over the vertices is read at each step.

    high, low: a field, and minus a field. late low: that, once the start-up is over.
    fill: the used share of a site's capacity.
    stiffness: τ times the rate of an explicit term. zigzag: how far a family has swung to and fro for three steps.
    most, least: a coefficient that uses the fields, and minus that. falling: minus the slope of what is stored.
    cut: the share of the colliding mass that would form clusters past the largest size.
    top, moment: Σ i² u over the last doubling of the size classes, and over all of them.
    Their subject is a place, or empty for the whole domain.
    closed: minus the free share of the pores. surplus: the share of the supplied water that has no way out.
    backflow, feed, pile-up: the water that enters a wall or, for the last, leaves it, over the most anywhere.
    peclet: the cell Péclet number of a solved flow. dispersion: a family's dispersion over its diffusion.
    two-way: the lesser of the flows in and out through the wall of a concentration, over the greater.
    rest: minus the first speed of the water, over that which the differences in buoyancy could give it.
    """

    kind: str
    subject: str


class Ailment(NamedTuple):
    """`unstable` says that the results are not to be used at all. A `slight` one is an ordinary error of the mesh.

    An instability has its `cause`, the time `when` it began, and the factor by which to `shorten` the step.
    """

    message: str
    unstable: bool = False
    slight: bool = False
    cause: str = ""
    when: float = np.inf
    shorten: float = 8.0
    key: str = "time.step"
    kind: Kind = Kind.HEALTH

    @property
    def doubt(self) -> Doubt:
        return Doubt(self.kind, self.key, self.message)


class Breakdown(ComputationError):
    """A run that could not go on, with what ailed it until then."""

    def __init__(self, message: str, ailments: Sequence[Ailment] = ()) -> None:
        super().__init__(message)
        self.ailments = ailments


class _Symptom(NamedTuple):
    text: str
    when: float
    slight: bool


@dataclass(frozen=True, eq=False)
class Peaks:
    """A column for each gauge: its largest reading and when that was, then its first alarm and when that was."""

    table: np.ndarray

    @classmethod
    def empty(cls, count: int) -> Peaks:
        return cls(np.tile(np.array([[-np.inf], [0.0], [np.nan], [np.inf]]), count))

    @classmethod
    def of(cls, readings: np.ndarray, times: np.ndarray, alarms: np.ndarray) -> Peaks:
        """`readings` is over (time, gauge)."""
        gauges, past = np.arange(readings.shape[1]), readings >= alarms
        top, first = readings.argmax(axis=0), past.argmax(axis=0)
        alarmed = np.where(past[first, gauges], times[first], np.inf)
        return cls(np.array([readings[top, gauges], times[top], readings[first, gauges], alarmed]))

    def followed_by(self, later: Peaks) -> Peaks:
        higher, sooner = later.table[0] > self.table[0], later.table[3] < self.table[3]
        return Peaks(np.where([higher, higher, sooner, sooner], later.table, self.table))


def alarms(case: Case, gauges: Sequence[Gauge]) -> np.ndarray:
    """The reading of each gauge whose first time is worth knowing."""

    def level(gauge: Gauge) -> float:
        if gauge.kind in _FATAL_FROM:
            return _FATAL_FROM[gauge.kind]
        if gauge.kind == "stiffness":
            return _STABLE_UP_TO[case.time.order] / 2
        rule = rule_for(case, gauge.subject) if gauge.kind in ("least", "most") else None
        if rule is None:
            return np.inf
        return np.nextafter(rule.most, np.inf) if gauge.kind == "most" else 0.0 if rule.positive else 1e-300

    return np.array([level(gauge) for gauge in gauges])


class Health:
    """The verdict on one run."""

    def __init__(self, case: Case, gauges: Sequence[Gauge], peaks: Peaks) -> None:
        self._case = case
        self._read = dict(zip(gauges, peaks.table.T.tolist(), strict=True))

    def _of(self, kind: str) -> Iterator[tuple[str, list[float]]]:
        return ((gauge.subject, found) for gauge, found in self._read.items() if gauge.kind == kind)

    def _peak(self, kind: str, subject: str) -> float:
        return self._read[Gauge(kind, subject)][0]

    def _depth(self, kind: str, field: str) -> float:
        """Size classes are compared by their mass, as there are very few clusters in the large ones."""
        family, row = self._case.families.owners[field]
        return self._peak(kind, field) * (family.sizes[row] if self._case.classes.per_doubling else 1)

    def _coefficients(self) -> Iterator[Ailment]:
        for name, (lowest, when_lowest, first, when) in self._of("least"):
            rule, key = rule_for(self._case, name), self._case.coefficients[name][0].key.split(" (")[0]
            _, _, excess, when_over = self._read[Gauge("most", name)]
            if lowest == np.inf:
                cause = "A field may dip a little below zero, so write max(u1, 0) under a root, a power or a logarithm."
                yield Ailment(f"{key} is undefined or infinite at t = {when_lowest:.6g}. {cause}", True, key=key)
            elif rule and when_over < when and excess < np.inf:
                yield Ailment(f"{key}: {rule.complaint(excess)} at t = {when_over:.6g}.", True, key=key)
            elif rule and when < np.inf and (rule.fatal or lowest > _CLEARLY_NEGATIVE * self._peak("most", name)):
                value = -first if rule.fatal else -lowest
                timing = f"at t = {when:.6g}" if rule.fatal else f"at worst, and it is first negative at t = {when:.6g}"
                yield Ailment(
                    f"{key}: {rule.complaint(value)} {timing}. Bound it with max or min.", rule.fatal, key=key
                )

    def _fatal_flow(self, where_pores_close: str = "") -> Iterator[Ailment]:
        for key, (*_, when) in self._of("closed"):
            if when < np.inf:
                text = f"{key}: the pores close at t = {when:.6g}{where_pores_close}. End the run before then"
                advice = (
                    "or let the deposition slow as free_porosity falls. If it does so already, refine the mesh there"
                )
                yield Ailment(f"{text}, {advice}.", True, key=key)
        for key, (*_, share, when) in self._of("surplus"):
            if when < np.inf and share < np.inf:
                text = f"{key}: at t = {when:.6g}, {share:.0%} of the water that is supplied has no way out, or in."
                yield Ailment(f"{text} {NO_WAY_OUT}", True, key=key)

    def _doubtful_flow(self) -> Iterator[Ailment]:
        for key, (share, *_) in self._of("surplus"):
            if _NOTABLE_SURPLUS < share < WORST_SURPLUS:
                text = f"{key}: what enters and what leaves differ by {share:.2%}, which is spread as a source."
                yield Ailment(f"{text} {NO_WAY_OUT}", key=key, kind=Kind.MASS)
        for fault in ("backflow", "pile-up", "feed"):
            for key, (share, *_) in self._of(fault):
                if -np.inf < share < _ROUNDING if fault == "feed" else CROSSING < share < np.inf:
                    yield Ailment(complaint(self._case, fault, key), key=key, kind=Kind.MEANING)
        for key, (share, when, *_) in self._of("two-way"):
            if CROSSING < share < np.inf:
                text = (
                    f"{key}: water both enters and leaves there at t = {when:.3g}. The net flux over the net water is "
                    "then not what a sample holds, and may have any value. Use a boundary with flow in one direction."
                )
                yield Ailment(text, key=key, kind=Kind.MEANING)
        for name, (ratio, *_) in self._of("dispersion"):
            if ratio > 1 and self._peak("rest", "flow.buoyancy") > -_AT_REST:
                text = (
                    f"flow.buoyancy: the layers of {name} start at rest, but the scheme's errors stir them, and the "
                    "dispersion that this causes outgrows the diffusion and stirs them more. So they mix too fast. "
                    "Where nothing drives a flow, leave the dispersivity out."
                )
                yield Ailment(text, key="flow.buoyancy", kind=Kind.ACCURACY)
        for name, (peclet, *_) in self._of("peclet"):
            fields = self._case.families[name].fields
            extent = max(self._peak("high", f) + self._peak("low", f) for f in fields) if name != "theta" else 1
            if 2.1 < peclet < np.inf and extent > 0:
                remedy = f"For enough cells, {finer_mesh(self._case, peclet / 2)}."
                remedy = f"Give {name} a diffusivity or a dispersivity." if peclet > 1e9 else remedy
                remedy += ' Or set model.stabilisation = "supg".' * (self._case.mesh.dimension > 1)
                if self._case.families.used_by(self._case.coefficients.get("buoyancy", ())):
                    remedy += " But first try a shorter time.step: with a long one, buoyancy stirs the water by itself."
                text = f"The cell Péclet number of {name} reaches {peclet:.3g}, and values oscillate above 2. {remedy}"
                yield Ailment(text, slight=True, key="mesh", kind=Kind.RESOLUTION)

    def fatal(self, where_pores_close: str) -> list[Ailment]:
        """What stops a run. Closed pores spoil the coefficients too, so they are then the one cause."""
        return list(self._fatal_flow(where_pores_close)) or [a for a in self._coefficients() if a.unstable]

    def _negative(self) -> Iterator[_Symptom]:
        families = self._case.families
        colloids = [name for family in families.of_kind(*COLLOID) for name in family.fields]
        for names in (colloids, *(family.fields for family in families.of_kind("solute"))):
            greatest, kind = max(0.0, *(self._depth("high", name) for name in names)), "low"
            worst = max(names, key=partial(self._depth, kind))
            if self._read[Gauge(kind, worst)][1] > 0 and self._depth(kind, worst) <= _DEEPLY_NEGATIVE * greatest:
                worst = max(names, key=partial(self._depth, kind := "late low"))
            depth, (lowest, when, *_) = self._depth(kind, worst), self._read[Gauge(kind, worst)]
            if depth > _CLEARLY_NEGATIVE * greatest:
                text = f"{worst} goes clearly negative: {-lowest:.3g} at t = {when:.6g}."
                yield _Symptom(text, when, depth <= _DEEPLY_NEGATIVE * greatest)

    def _overfilled(self) -> Iterator[_Symptom]:
        for key, (fill, when, *_) in self._of("fill"):
            if fill > _CLEARLY_OVERFILLED:
                yield _Symptom(f"The deposit reaches {fill:.3g} times {key} at t = {when:.6g}.", when, False)

    def _for_aggregation(self, when: float, factor: float) -> str:
        """What else to do, beside shortening all the steps."""
        time, aggregation = self._case.time, self._case.aggregation
        grading = time.grading + math.ceil(math.log2(factor))
        at_once = when <= JUST_AFTER_THE_START * time.step / 2**time.grading and grading <= limits.GRADING
        other = f", or time.grading = {grading} for steps that grow as aggregation slows" * at_once
        return other + f". {_GELATION[:-1]}" * bool(aggregation and aggregation.gels and not at_once)

    def _instability(self, symptoms: Sequence[str]) -> Iterator[Ailment]:
        case, limit = self._case, _STABLE_UP_TO[self._case.time.order]
        for key, (peak, _, first, when) in self._of("stiffness"):
            if peak > limit or (symptoms and when < np.inf):
                # Once a run has blown up, its later rates say nothing of the true solution's.
                factor = min(peak, 10 * first, 1e12) / _AIM
                other = ', or time.blocking = "implicit"' if key.startswith(BLOCKING) else ""
                if key == "aggregation.rate" and case.classes.per_doubling:
                    other = self._for_aggregation(when, factor)
                yield Ailment(
                    f"The time step is too long for {key}: the run is unstable from t = {when:.6g}, so its results "
                    f"are wrong. {' '.join([*symptoms[:1], ''])}Use {shorter_step(case.time.step / factor)}{other}.",
                    unstable=True,
                    cause=key,
                    when=when,
                    shorten=factor,
                )
        for name, (swing, when, *_) in self._of("zigzag"):
            fields = case.families[name].fields
            extent = max(self._peak("high", f) for f in fields) + max(self._peak("low", f) for f in fields)
            size = max(self._peak(kind, f) for f in fields for kind in ("high", "low"))
            if swing > _CLEAR_ZIGZAG * extent + 1e-9 * size:
                yield Ailment(
                    f"{name} swings to and fro from step to step, most at t = {when:.6g}: the run is unstable, so its "
                    "results are wrong. Whatever uses the fields reads them at the old step, which needs a shorter "
                    f"one. Try {shorter_step(case.time.step / 8)}.",
                    unstable=True,
                    cause=f"what {name} depends on",
                )

    def _of_the_model(self) -> Iterator[Ailment]:
        for key, (fall, when, *_) in self._of("falling"):
            if 0 <= fall < np.inf:
                text = f"{key}: what is stored must rise with the concentration, but it falls at t = {when:.6g}."
                yield Ailment(text, unstable=True, key=key)
        for key, (share, when, *_) in self._of("cut"):
            if _CLEARLY_CUT < share < np.inf:
                text = (
                    f"The cut at {key} = {self._case.species} shapes the answer: at t = {when:.3g}, {share:.0%} of the "
                    f"colliding mass would form larger clusters, so this is not Smoluchowski's solution. Raise {key}."
                )
                yield Ailment(text, key=key, kind=Kind.MEANING)

    def _near_the_largest(self) -> Iterator[Ailment]:
        aggregation, key = self._case.aggregation, "sizes.largest"
        for place, (top, *_) in self._of("top"):
            whole = max(self._peak("moment", place), _ARRIVED * self._peak("moment", ""))
            if aggregation and _CLEARLY_NEAR_THE_LARGEST * whole < top < np.inf:
                text = (
                    f"Mass reaches {key} = {aggregation.classes.largest:,}: the last doubling of size holds "
                    f"{top / whole:.0%} of Σ i² u{place}, so the cut shapes the answer, "
                    f"and the error bars leave that out. Raise {key}.{f' {_GELATION}' * aggregation.gels}"
                )
                yield Ailment(text, key=key, kind=Kind.MEANING)
                return

    def ailments(self) -> list[Ailment]:
        symptoms = [*self._negative(), *self._overfilled()]
        unstable = list(self._instability([symptom.text for symptom in symptoms if symptom.when > 0]))
        remedy = (
            "Reduce time.step if aggregation or blocking is fast. If a front is sharp, or the initial data "
            "do not fit the boundary values, refine the mesh."
        )
        mild = [
            Ailment(f"{text} {remedy if when else 'Check [initial].'}", False, slight)
            for text, when, slight in symptoms
        ]
        course = unstable[:1] or [*mild, *self._near_the_largest()]
        return [*self._coefficients(), *course, *self._of_the_model(), *self._doubtful_flow()]
