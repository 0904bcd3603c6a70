"""What a paper's table says of a fit: R², RMSE, AICc, and how much of the mass came out."""

import math
from typing import NamedTuple

import numpy as np

from thermo_fd.analysis.estimation.misfit import Misfit
from thermo_fd.analysis.estimation.noise import Noise, differences, level_groups
from thermo_fd.model.case import Case
from thermo_fd.model.settings.observations import Observations
from thermo_fd.workbench import Values, Workbench


class Agreement(NamedTuple):
    """Of one file, in its own units or, with log residuals, in natural logarithms. Censored rows do not count."""

    r_squared: float
    rmse: float


class Recovery(NamedTuple):
    """The colloids that were there or came in, and the shares of them that left and that are deposited, at the end."""

    supplied: float
    recovered: float
    retained: float
    times: np.ndarray
    left_so_far: np.ndarray


def agreement(rows: Observations, model: np.ndarray) -> Agreement:
    used = (rows.weights > 0) & ~rows.censored
    misses, measured = (
        differences(rows, model)[0][used],
        (np.log(rows.measured) if rows.source.log else rows.measured)[used],
    )
    if not used.any():
        return Agreement(math.nan, math.nan)
    return Agreement(
        1 - np.mean(misses**2) / measured.var() if np.ptp(measured) else math.nan, math.sqrt(np.mean(misses**2))
    )


def aicc(misfit: Misfit, residual: np.ndarray, fitted: float, each: bool) -> float:
    """Akaike's criterion for small samples.

    `fitted` is the number of parameters, and the noise's own are added to it.
    """
    groups, parts = level_groups(misfit.data, each), misfit.by_file(residual)
    counts, deviance = [int(series.usable.sum()) for series in misfit.series], 0.0
    levels = {
        k: math.sqrt(sum(parts[j] @ parts[j] for j in g) / max(1, sum(counts[j] for j in g))) for g in groups for k in g
    }
    for k, (rows, series, noise) in enumerate(zip(misfit.data, misfit.series, misfit.noise, strict=True)):
        level = max(levels.get(k, 1.0), 1e-150)
        deviance += (
            series.log_determinant(Noise(noise.level * level, noise.correlation)) + parts[k] @ parts[k] / level**2
        )
        deviance += counts[k] * math.log(2 * math.pi) - 2 * np.log(rows.weights[series.usable]).sum()
    size, number = sum(counts), fitted + len(groups) + sum(rows.source.ar1 for rows in misfit.data)
    return deviance + 2 * number * size / (size - number - 1) if size > number + 1 else math.nan


def recovery(bench: Workbench, values: Values) -> Recovery | None:
    """None if no water flows."""
    case = bench.case
    if case.flow not in case.live_terms({**case.parameters, **values}):
        return None
    colloids, first = case.substances[0], len(case.quantities)
    rows = np.concatenate([stretch.rows[2 - (stretch.step == 0) :] for stretch in bench.march(values=values)])
    entries = dict(zip((*colloids.amounts, *colloids.totals), rows[:, first:].T, strict=False))
    supplied = entries["mobile"][0] + entries["deposited"][0] + entries["in"][-1] + entries["source"][-1]
    if not supplied > 0:
        return None
    shares = entries["out"] / supplied
    return Recovery(
        supplied=supplied,
        recovered=shares[-1],
        retained=entries["deposited"][-1] / supplied,
        times=bench.time_grid(values).times,
        left_so_far=shares,
    )


def measured_recovery(case: Case, rows: Observations, model: np.ndarray, found: Recovery) -> float | None:
    """For a curve at an outlet: the model's recovery by its last time, times the data's area over the model's."""
    outlets = [w for w in case.walls if any(condition.kind == "outflow" for condition in w.conditions["u"])]
    mobile = set(case.families["u"].fields)
    is_concentration = (
        mobile & rows.source.value.names and not case.families.owners.keys() & rows.source.value.names - mobile
    )
    is_curve = np.ptp(rows.times) and not np.ptp(rows.points, axis=0).any()
    if rows.source.flux or not (outlets and is_concentration and is_curve):
        return None
    corners = np.concatenate([case.mesh.points[case.mesh.vertices_of(wall.facets)] for wall in outlets])
    if (
        np.linalg.norm(corners - rows.points[0], axis=1).min()
        > case.mesh.h * (case.mesh.dimension > 1) + 1e-6 * case.mesh.h
    ):
        return None
    middles, measured = (
        (rows.times + rows.until) / 2,
        np.where(rows.censored, np.minimum(model, rows.measured), rows.measured),
    )
    ours, theirs = np.trapezoid(model, middles), np.trapezoid(measured, middles)
    return float(np.interp(rows.until.max(), found.times, found.left_so_far) * theirs / ours) if ours > 0 else None
