"""The intervals of all the unknowns and derived numbers. In a campaign, most need solves of one experiment alone."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from thermo_fd.analysis.estimation.campaign.neighbourhood import Linearised, Neighbourhood, Surroundings
from thermo_fd.analysis.estimation.covariance import Uncertainty
from thermo_fd.analysis.estimation.derived import Derived, Range, Ranges
from thermo_fd.analysis.estimation.experiment import Experiment
from thermo_fd.analysis.estimation.intervals import Curvature, Interval, Profiles
from thermo_fd.analysis.estimation.misfit import Misfit
from thermo_fd.progress import track

# Up to so many experiments, every interval comes from solves of them all. That cost grows as their square.
MOST_SOLVED_TOGETHER = 4


class Limits(NamedTuple):
    """`intervals` goes by the entry of z, and `ranges` by name. `apart` has the entries found in a neighbourhood."""

    intervals: dict[int, Interval | None]
    ranges: dict[str, Range | None]
    apart: set[int]


class _Wanted(NamedTuple):
    """Each derived number comes with its coverage factor. `shared` has the intervals that are known already."""

    around: Surroundings
    entries: list[int]
    derived: list[tuple[Derived, float]]
    shared: Mapping[int, Interval | None]


def _nearby(experiment: Experiment, wanted: _Wanted) -> tuple[dict[int, Interval | None], dict[str, Range | None]]:
    around, problem = wanted.around, Neighbourhood(experiment, wanted.around)
    profiles = Profiles(problem, problem.z, around.curvature)
    intervals = {entry: profiles.interval(int(around.columns.searchsorted(entry))) for entry in wanted.entries}
    ranges, known = Ranges(problem, around.z, around.curvature, around.columns), {**wanted.shared, **intervals}
    return intervals, {derived.name: ranges.of(derived, factor, known) for derived, factor in wanted.derived}


def limits(misfit: Misfit, z: np.ndarray, uncertainty: Uncertainty, derived: list[Derived], check: bool) -> Limits:
    """`misfit` may be a cheaper one, with the same residuals at `z`. Without `check`, it is taken as quadratic."""
    curvature, numbers = Curvature.of(uncertainty), [v.entries.start for v in misfit.variables if not v.axes]
    linear = Linearised(misfit, z, uncertainty) if check and len(misfit.experiments) > MOST_SOLVED_TOGETHER else None
    owners = {} if linear is None else {int(e): k for k, own in enumerate(misfit.experiments) for e in own.columns}
    apart = set() if linear is None else owners.keys() - set(linear.shared.tolist())
    profiles, together = Profiles(misfit, z, curvature), [entry for entry in numbers if entry not in apart]
    intervals = {entry: profiles.interval(entry, check) for entry in track(together, "Intervals", len(together))}
    gradients = np.reshape([number.gradient(z) for number in derived], (-1, len(z))).T
    factors = dict(zip((number.name for number in derived), uncertainty.coverage_factors(gradients), strict=True))
    ranges: dict[str, Range | None] = {}
    if linear is not None:
        offsets = map(np.concatenate, misfit.by_experiment(misfit.by_file(misfit.offset + np.zeros(misfit.rows))))
        wanted = [_Wanted(around, [], [], dict(intervals)) for around in linear.surroundings(curvature, list(offsets))]
        for entry in sorted(apart):
            wanted[owners[entry]].entries.append(entry)
        for number in derived:
            if number.number is not None and np.isin(number.entries, wanted[number.number].around.columns).all():
                wanted[number.number].derived.append((number, factors[number.name]))
        for k, (own, own_ranges) in misfit.each(_nearby, dict(enumerate(wanted)), "Intervals by experiment").items():
            ranges |= own_ranges
            for entry, found in own.items():
                intervals[entry] = found and found.with_points(lambda point, k=k: linear.whole(wanted[k].around, point))  # type: ignore[misc]
    whole = Ranges(misfit, z, curvature, np.arange(len(z)))
    for number in (number for number in derived if number.name not in ranges):
        ranges[number.name] = whole.of(number, factors[number.name], intervals)
    return Limits(intervals, ranges, apart)
