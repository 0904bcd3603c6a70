"""A sweep by sampling: choose the levels, add draws until the tolerance is met, and then take the bound from a few."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from thermo_fd.analysis.bounds.converge import Calibration
from thermo_fd.analysis.sampling import levels as levelling
from thermo_fd.analysis.sampling.batches import Batch, unpacked
from thermo_fd.analysis.sampling.choice import reads_a_jump
from thermo_fd.analysis.sampling.correction import unexplained, varies
from thermo_fd.analysis.sampling.draws import GROUPS, Draws
from thermo_fd.analysis.sampling.estimates import Estimate, estimated
from thermo_fd.analysis.sampling.levels import LEAST_DRAWS, SECOND, Level
from thermo_fd.analysis.sampling.solutions import Profile, Solutions, stacked
from thermo_fd.analysis.uncertainty.sampling import BOUND_OUTPUTS, Bound, Sample, Sampler, bound_outputs, output_names
from thermo_fd.analysis.uncertainty.uq import Calibrated, Sampled
from thermo_fd.errors import ComputationError
from thermo_fd.model.case import Case
from thermo_fd.model.evaluation import on_vertices
from thermo_fd.model.settings.uq import UqSettings
from thermo_fd.workbench import Values

# Fewer draws cannot tell their own error.
_LEAST_WORTH = 128
# With no stated tolerance, a case gets so many draws if they cost this little. That gives the deviation to about 1%.
_AMPLE_WORTH = 4096
_SMALL_COST = 16 * SECOND
# With no stated uq.max_samples, draws are added up to this number and this cost, or that of 500 solves if it is more.
_MOST_DRAWS = 20_480
_MOST_COST = 300 * SECOND
# A round multiplies the draws by at least and at most this. It aims a little past the tolerance.
_GROWTH = (1.2, 6.0)
_MARGIN = 1.15
# `auto` tries levels if the case costs this many times its coarsest twin.
_GAIN_TO_TRY = 4
# A quantity that has one value in this share of the draws has a jump or a floor, which no smooth correction keeps.
_TIED_SHARE = 0.02
# A sketch of the bound costs about so many solves a draw, and takes the least to the most draws as the sweep affords.
_SOLVES_IN_A_SKETCH = 30
_SKETCHED_DRAWS = (3, 16)
# A bound that was asked for takes so many draws, and enough for this many to pass the confidence of a plan.
_BOUND_DRAWS = 64
_BEYOND_THE_CONFIDENCE = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledStatistics:
    """`counts` has the draws that were solved on each level, and `own` those on the case itself.

    `unmet` has each quantity's shortfalls. `converged` is about the iteration for C4 and C5.
    """

    spreads: dict[str, Estimate]
    uncertain: Draws
    calibration: Calibration | None
    counts: dict[Level, int]
    own: dict[int, Sample]
    unmet: dict[str, dict[str, float]]
    curves: list[Profile]
    defined: np.ndarray
    fields: list[Profile]
    converged: bool

    def sample_at(self, name: str, level: float) -> int:
        """The position among an output's draws of the one nearest to a quantile."""
        return int(np.abs(self.spreads[name].draws - np.quantile(self.spreads[name].draws, level)).argmin())

    def values_of(self, name: str, sample: int) -> Values:
        return self.uncertain.values(int(self.spreads[name].numbered[sample]))

    @property
    def solves(self) -> float:
        """What the draws cost, in solves of the case itself."""
        return levelling.cost_of(list(self.counts), list(self.counts.values())) / list(self.counts)[-1].cost


def _has_ties(values: np.ndarray) -> bool:
    values = values[~np.isnan(values[:, 0])]
    most = [np.unique(column, return_counts=True)[1].max() for column in values[:, varies(values)].T]
    return max(most, default=0) > max(1, _TIED_SHARE * len(values))


class Sampling:
    """Construction checks everything that can be checked before a draw is solved. `doubts` has the warnings of that."""

    def __init__(self, case: Case, why: str) -> None:
        self.why, self._settings = why, case.settings.uq
        solver = replace(case.settings.solver, repeated=(self._settings.samples or math.inf) >= _LEAST_WORTH)
        self.case = replace(case, settings=replace(case.settings, solver=solver))
        self.names, self.inputs, self._stated = output_names(case), Draws(case), set(case.written.get("uq", ()))
        joint = {name: value for name, value in self.inputs.medians().items() if name not in self._settings.uncertain}
        self.doubts = list(self.inputs.pointwise.doubts(case, on_vertices(case, joint)))
        self.doubts += self.inputs.unresolved(case)

    def _thresholds(self, names: list[str]) -> list[float | None]:
        return list(map((self._settings.thresholds or {}).get, names))

    def _first_worth(self, own: Level) -> float:
        if self._settings.tolerance != UqSettings.tolerance:  # the default means the same when it is written out
            return _LEAST_WORTH
        if self._settings.joint:  # the spread of a prediction is the whole answer, and is small beside its mean
            return _AMPLE_WORTH
        return float(np.clip(_SMALL_COST / own.cost, _LEAST_WORTH, _AMPLE_WORTH))

    def _may_take_levels(self, ladder: list[Level]) -> bool:
        settings = self._settings
        if settings.method == "sampling" or reads_a_jump(self.case):
            return False
        if min(settings.samples or math.inf, settings.max_samples) <= 2 * LEAST_DRAWS:
            return False
        pays = ladder[-1].cost >= _GAIN_TO_TRY * ladder[0].cost and not settings.samples
        return settings.method == "multilevel" or settings.two_level or pays

    def _levels(self, solutions: Solutions, ladder: list[Level]) -> list[Level]:
        """A few draws on every twin show which of them are stable, and foretell the case."""
        if len(ladder) == 1 or not self._may_take_levels(ladder):
            return ladder[-1:]
        width, pilots = len(self.case.quantities), {}
        for level in ladder[::-1]:
            pilots[level] = stacked(solutions.first(level, LEAST_DRAWS), LEAST_DRAWS, width, _quantities)
        own = pilots[ladder[-1]].values
        solved = ~np.isnan(own[:, 0])
        if solved.sum() < LEAST_DRAWS * 2 / 3:
            return ladder[-1:]
        stable = [level for level in ladder if np.isnan(pilots[level].values[solved, 0]).sum() <= 1]
        mean, std = np.abs(own[solved].mean(axis=0)), own[solved].std(axis=0)
        needed = (np.max(std / np.maximum(np.maximum(mean, std), 1e-300)) / self._settings.tolerance) ** 2
        worth = self._settings.samples or np.clip(needed, self._first_worth(ladder[-1]), _MOST_DRAWS)
        return levelling.cheapest(stable, lambda a, b: unexplained(pilots[a], pilots[b]), worth)

    def _counts(self, levels: list[Level], shares: list[float], worth: float) -> np.ndarray:
        """For this worth, as far as the limits allow."""
        settings, counts = self._settings, levelling.allotted(levels, shares, worth)
        most = settings.samples or settings.max_samples
        if not {"samples", "max_samples"} & self._stated:
            affordable = max(_MOST_COST, settings.max_samples * levels[-1].cost) / levelling.cost_of(levels, counts)
            most = int(min(_MOST_DRAWS, affordable * counts[0]))
        first = most if settings.samples else min(most, GROUPS * math.ceil(counts[0] / GROUPS))
        return np.minimum(np.maximum(np.ceil(counts * first / counts[0] - 1e-6), LEAST_DRAWS), first).astype(int)

    def _sampled(self, solutions: Solutions, reused: int) -> Sampled:
        """Each draw as it is on the finest level that it was solved on."""
        latest = {draw: sample for tried in solutions.tried.values() for draw, sample in tried.items()}
        table, columns = self.inputs.table(len(latest)).tolist(), self.inputs.numbers.columns
        inputs = [dict(zip(columns, row, strict=True)) | {"draw": k} for k, row in enumerate(table)]
        return Sampled(
            inputs=inputs,
            samples=list(latest.values()),
            shares=np.full(len(latest), 1 / len(latest)),
            tails=np.full(len(latest), 0.5),
            reused=reused,
        )

    def _rounds(self, sampler: Sampler, solutions: Solutions) -> Iterator[Sampled | dict[str, Estimate]]:
        names, ladder = list(self.case.quantities), levelling.ladder(sampler.twins, self.inputs.fields.values())
        levels, worth = self._levels(solutions, ladder), self._first_worth(ladder[-1])
        counts = np.full(len(levels), min(LEAST_DRAWS, self._settings.samples or self._settings.max_samples))
        solutions.extend(levels, counts.tolist())
        found: dict[str, Estimate] = {}
        while True:
            more = np.maximum(counts, self._counts(levels, _shares(solutions), worth))
            if found and (more == counts).all():  # the limits allow no more
                return
            solutions.extend(levels, (counts := more).tolist())
            yield (sampled := self._sampled(solutions, sampler.reused))
            sampled.require_enough()
            if len(levels) > 1 and _has_ties(solutions.quantities()[0].values):
                levels, counts, worth, found = levels[-1:], counts[-1:], self._first_worth(ladder[-1]), {}
                solutions.extend(levels, counts.tolist())
                continue
            found = dict(zip(names, estimated(solutions.quantities(), self._thresholds(names)), strict=True))
            yield found
            short = max(max(own.shortfalls(self._settings.tolerance).values(), default=0) for own in found.values())
            if short <= 1 or self._settings.samples:
                return
            worth = max(worth, levelling.worth_of(counts, _shares(solutions))) * np.clip(_MARGIN * short, *_GROWTH)

    def _bound_draws(self, solves: float) -> int:
        if Bound.wanted_by(self.case) == Bound.SKETCH:
            return int(np.clip(solves / _SOLVES_IN_A_SKETCH, *_SKETCHED_DRAWS))
        plan = self.case.settings.plan
        return max(_BOUND_DRAWS, math.ceil(_BEYOND_THE_CONFIDENCE / (1 - plan.confidence)) if plan else 0)

    def _with_bound(self, sampler: Sampler, found: SampledStatistics) -> Iterator[Calibrated | SampledStatistics]:
        """The orders are observed on a draw, as a rough field has lower ones than its median."""
        own, numbered = list(found.counts)[-1], next(iter(found.spreads.values())).numbered
        draws = numbered[: self._bound_draws(found.solves)].tolist()
        table, bound = self.inputs.table(draws[-1] + 1), Bound.wanted_by(self.case)
        batches = [Batch(level=own, first=k, numbers=table[k : k + 1], bound=bound) for k in draws]
        orders, *answers = map(unpacked, sampler([replace(batches[0], bound=Bound.NONE, orders=True), *batches]))
        yield (calibrated := Calibrated.of(self.case, orders[draws[0]], self.inputs.medians()))
        samples = {draw: sample for answer in answers for draw, sample in answer.items() if "failure" not in sample}
        if len(samples) < max(2, len(draws) / 2):
            raise ComputationError("The bound fails for most draws. Set uq.error_bound = false to go on without it.")
        rows = {
            k: {"outputs": np.array(bound_outputs(calibrated.calibration, sample, self.inputs.values(k)))}
            for k, sample in samples.items()
        }
        solved = stacked(rows, draws[-1] + 1, len(BOUND_OUTPUTS), lambda row: row["outputs"])
        more = dict(zip(BOUND_OUTPUTS, estimated([solved], self._thresholds(list(BOUND_OUTPUTS))), strict=True))
        converged = all(sample["growth_converged"] for sample in samples.values())
        yield replace(found, spreads=found.spreads | more, calibration=calibrated.calibration, converged=converged)

    def run(self, sampler: Sampler) -> Iterator[Calibrated | Sampled | SampledStatistics]:
        solutions, spreads = Solutions(sampler, self.inputs), {}
        for finding in self._rounds(sampler, solutions):
            if isinstance(finding, Sampled):
                yield finding
            else:
                spreads = finding
        curves, defined = solutions.curves()
        shortfalls = {name: own.shortfalls(self._settings.tolerance) for name, own in spreads.items()}
        found = SampledStatistics(
            spreads=spreads,
            uncertain=self.inputs,
            calibration=None,
            counts={level: len(tried) for level, tried in solutions.tried.items()},
            own=list(solutions.tried.values())[-1],
            unmet={name: {aim: times for aim, times in own.items() if times > 1} for name, own in shortfalls.items()},
            curves=curves,
            defined=defined,
            fields=solutions.fields(),
            converged=True,
        )
        yield found  # it is kept, whatever becomes of the bound
        if self._settings.error_bound:
            yield from self._with_bound(sampler, found)


def _quantities(sample: Sample) -> np.ndarray:
    return sample["quantities"]


def _shares(solutions: Solutions) -> list[float]:
    """For each level but the first, the greatest share of a quantity's variance that the one before leaves open."""
    return list(itertools.starmap(unexplained, itertools.pairwise(solutions.quantities())))
