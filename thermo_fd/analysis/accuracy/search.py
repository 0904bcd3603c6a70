"""The search for a mesh, steps and size classes whose error is under a tolerance, whatever measures that error."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from thermo_fd.analysis.accuracy import cost
from thermo_fd.analysis.accuracy.resolution import Resolution
from thermo_fd.analysis.accuracy.twins import Twins
from thermo_fd.errors import ComputationError
from thermo_fd.model import limits
from thermo_fd.model.case import Case
from thermo_fd.model.checks.health import BLOCKING, JUST_AFTER_THE_START, Ailment, Breakdown
from thermo_fd.model.checks.resolution import refinement_needed, rounded_down
from thermo_fd.model.evaluation import on_vertices
from thermo_fd.model.jumps import has_jumps
from thermo_fd.model.quadrature.means import rough_on_cells
from thermo_fd.progress import counting
from thermo_fd.workbench import Comm, Values, Workbench

# The parts of the error together aim for this share of the tolerance, which leaves some to spare.
_AIM = 0.84
# The greatest refinement at once, as an order seen on a coarse mesh may not hold far.
_LARGEST_FACTOR = 6.0
_MOST_TRIALS = 25


class Verdict(NamedTuple):
    """The errors on the scale of the tolerance. `early` is the time error that is just after a jump.

    `blind` says what could not be judged at all, if anything.
    """

    total: float
    worst: str
    space: float = math.inf
    time: float = math.inf
    early: float = math.inf
    blind: str | None = None
    sizes: float = 0.0


@dataclass(frozen=True, eq=False)
class Choice:
    """`case` has the `resolution`. `obstacle` says why the tolerance was not met, if it was not."""

    case: Case
    resolution: Resolution
    verdict: Verdict
    trials: int
    obstacle: str | None

    @property
    def keys(self) -> dict[str, Any]:
        return self.resolution.keys(self.case)


class Search:
    """It only refines. `judge` may raise Breakdown. Of "grading" and "blocking", those that are `fixed` stay."""

    def __init__(self, case: Case, comm: Comm, judge: Callable[[Twins], Verdict], fixed: Collection[str]) -> None:
        self._case, self._comm, self._judge, self._fixed = case, comm, judge, fixed
        self._faces_on_jumps = has_jumps(case, on_cells=True) and not rough_on_cells(case, {})
        self._last: tuple[Resolution, Workbench] | None = None

    def _finer(self, now: Resolution, space: Any, time: float, grading: int = 0, sizes: float = 1) -> Resolution:
        """`space` is one factor, or one per axis. Counts are multiples of four, so that coarser grids are nested."""
        factors = np.broadcast_to(1 if self._case.vessel else space, self._case.mesh.dimension)
        if self._faces_on_jumps:  # doubling keeps them there, in the coarser meshes too
            factors = 2 ** np.ceil(np.log2(np.maximum(factors, 1)) - 1e-9)
        cells = tuple(n if f <= 1 else 4 * math.ceil(n * f / 4) for n, f in zip(now.cells, factors, strict=False))
        if now.per_doubling and sizes > 1:
            now = now._replace(per_doubling=4 * math.ceil(now.per_doubling * sizes / 4))
        return now._replace(
            cells=cells,
            levels=0 if cells else now.levels + math.ceil(math.log2(max(1, factors.max())) - 1e-9),
            step=now.step if time <= 1 else rounded_down(now.step / time),
            grading=min(now.grading + grading, limits.GRADING),
        )

    def _affordable(self, options: Sequence[Resolution]) -> Resolution | None:
        return next((option for option in options if option.fits(self._case)), None)

    def bench(self, resolution: Resolution) -> Workbench:
        if self._last and self._last[0].differs_only_in_time(resolution):
            return self._last[1].with_time(resolution.time(self._case))
        self._last = resolution, Workbench(resolution.applied_to(self._case), self._comm)
        return self._last[1]

    def _stabilised(self, now: Resolution, ailments: Sequence[Ailment]) -> Resolution:
        ailment = ailments[0] if ailments else Ailment("")
        if ailment.cause.startswith(BLOCKING) and "blocking" not in self._fixed:
            return now._replace(implicit=True)
        if (
            ailment.when <= JUST_AFTER_THE_START * now.step / 2**now.grading
            and "grading" not in self._fixed
            and now.grading < limits.GRADING
        ):
            return self._finer(now, 1, 1, math.ceil(math.log2(ailment.shorten)))
        return self._finer(now, 1, min(ailment.shorten, _LARGEST_FACTOR**2))

    def _improved(self, now: Resolution, verdict: Verdict, tolerance: float, boldness: float) -> Resolution:
        """Whatever a part leaves of its even share of the tolerance, the others may have."""
        timing, order = max(verdict.time, verdict.early), self._case.time.order
        parts = sorted([verdict.space, timing, verdict.sizes])
        aim = max((_AIM * tolerance - sum(parts[:small])) / (len(parts) - small) for small in range(len(parts)))

        def factor(error: float, power: float) -> float:
            return (
                1.0 if error <= aim else float(np.clip((error / aim) ** (1 / power), 1.2, _LARGEST_FACTOR)) ** boldness
            )

        space, sizes = factor(verdict.space, 2), factor(verdict.sizes, 2)
        time, early = factor(verdict.time, order), factor(verdict.early, 1)
        if "grading" in self._fixed or now.grading == limits.GRADING:
            return self._finer(now, space, max(time, early), sizes=sizes)
        return self._finer(now, space, time, math.ceil(1.3 * math.log2(early / time)) if early > time else 0, sizes)

    def resolving(self, start: Resolution, points: Sequence[Values]) -> Resolution:
        """Refined as the checks that need no solve ask for at these parameter values, as far as is affordable."""
        case = start.applied_to(self._case)
        needs = [refinement_needed(case, on_vertices(case, values)) for values in points]
        space, step = np.max([along for along, _ in needs], axis=0), max(factor for _, factor in needs)
        return self._affordable([self._finer(start, space**b, step**b) for b in (1, 0.75, 0.5, 0.25)]) or start

    def run(self, candidate: Resolution, tolerance: float) -> Choice:
        best, failure, was_blind = None, "", False
        history: list[float] = []
        obstacle = f"{_MOST_TRIALS} trials were not enough"
        with counting("Choosing the resolution") as reached:
            for trial in range(1, _MOST_TRIALS + 1):
                try:
                    verdict = self._judge(twins := Twins(self.bench(candidate)))
                except Breakdown as error:
                    failure, options = str(error), [self._stabilised(candidate, error.ailments)]
                    if not any(ailment.cause for ailment in error.ailments) and trial > 3:
                        raise  # no step would mend it
                else:
                    best = Choice(twins.base.case, candidate, verdict, trial, obstacle=None)
                    reached(trial, f"error {verdict.total:.1g}")
                    if verdict.total <= tolerance:
                        # Where a run cannot be judged at all, one that is twice as fine may be.
                        options = [self._finer(candidate, 2, 2, sizes=2)]
                        if not verdict.blind or was_blind or not self._affordable(options):
                            return replace(best, obstacle=verdict.blind)
                        was_blind = True
                    else:
                        history.append(verdict.total)
                        if len(history) > 4 and min(history[-3:]) > 0.7 * min(history[:-3]):
                            obstacle = "refining no longer lowers it, as where a quantity is zero or has no limit"
                            break
                        options = [self._improved(candidate, verdict, tolerance, bold) for bold in (1, 0.7, 0.4)]
                if (following := self._affordable(options)) is None:
                    limit = cost.max_work(self._case)
                    obstacle = f"a finer run would pass accuracy.max_work = {limit:g} or the size limits"
                    break
                candidate = following
        if best is None:
            raise ComputationError(f"accuracy.tolerance: no stable run was found, and {obstacle}. {failure}")
        return replace(best, obstacle=obstacle)
