"""The plots of each command. Each comes as its file name, its caption and its figure."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from thermo_fd.io.report.digest import ranked
from thermo_fd.io.report.drawing import BLUE, GREEN, MOST_PANELS, ORANGE, bars, field, fields_shown, label, panels
from thermo_fd.io.result import Result
from thermo_fd.model.fields import COLLOID

Plots = Iterator[tuple[str, str, Any]]

_MOST_BARS = 10
_LARGEST_DRAWN = 1e100


def _run(result: Result) -> Plots:
    arrays = {
        name: np.clip(a, -_LARGEST_DRAWN, _LARGEST_DRAWN) if a.dtype.kind == "f" else a
        for name, a in result.arrays.items()
    }
    names, species = result["quantity_names"][:MOST_PANELS], len(arrays["u"])
    figure, axes = panels(len(names))
    for panel, name, values in zip(axes, names, arrays["series"].T, strict=False):
        panel.plot(arrays["times"], values)
        panel.set(xlabel="time", ylabel=label(name))
    yield "series", "Quantities over time", figure

    families = result.families
    state, shown = dict(zip(families.fields, families.joined(arrays), strict=True)), fields_shown(families)
    figure, axes = panels(len(shown), height=3.0)
    for panel, name in zip(axes, shown, strict=True):
        field(panel, arrays["points"], arrays["cells"], state[name], label(name))
    yield "fields", f"Fields at t = {result['time']:g}", figure

    figure, (sizes, balance) = panels(2, height=3.4)
    width = 0.8 / len(arrays["sizes"])
    for k, (family, amounts) in enumerate(zip(families.of_kind(*COLLOID), arrays["sizes"], strict=True)):
        sizes.bar(
            np.arange(species) + 0.6 + (k + 0.5) * width, amounts, width, label=f"{family.kind}, {label(family.name)}"
        )
    sizes.set(
        xlabel="cluster size",
        ylabel="amount in the domain",
        yscale="log" if species > 5 and arrays["sizes"].max() > 0 else "linear",
    )
    sizes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    for name, values in zip(result.balance_entries, arrays["balance"].T, strict=True):
        if name == "mobile" or np.abs(values).max() > 1e-5 * np.abs(arrays["balance"]).max():
            balance.plot(arrays["times"], values, label=name.replace("_", " "))
    balance.set(xlabel="time", ylabel="mass, in monomers")
    sizes.legend()
    balance.legend()
    yield "balance", "Size distribution and mass balance", figure


def _sensitivity(result: Result) -> Plots:
    names = list(result["gradient"])[:MOST_PANELS]
    figure, axes = panels(len(names), height=3.0)
    for panel, name in zip(axes, names, strict=True):
        relative = any(result["normalised"][name].values())
        slopes = result["normalised" if relative else "gradient"][name]
        top = ranked(slopes)[:_MOST_BARS]
        bars(panel, top, [slopes[p] for p in top], color=[BLUE if slopes[p] > 0 else ORANGE for p in top])
        panel.axvline(0, color="black", linewidth=0.6)
        panel.set(
            title=label(name),
            xlabel="% change per % of the parameter" if relative else "derivative",
            ylabel="parameter",
        )
    yield "sensitivities", "Sensitivities, largest first", figure


def _convergence(result: Result) -> Plots:
    arrays = result.arrays
    figure, axes = panels(2, height=3.6)
    time_order = 2 if result["case"]["time"]["scheme"] == "bdf2" else 1
    studies = [
        ("h", arrays["gap_h"], arrays["space_gaps"], 2),
        ("τ", arrays["gap_tau"], arrays["time_gaps"], time_order),
    ]
    for panel, (name, steps, gaps, order) in zip(axes, studies, strict=True):
        totals = gaps.sum(axis=1)
        panel.set(xlabel=name, ylabel=f"L² change when {name} is halved")
        if not totals.all():
            panel.set_title("No measurable change")
            continue
        for family, part in result.families.split(gaps.T).items():
            if part.sum(axis=0).min() > 1e-7 * totals.min():
                panel.loglog(steps, part.sum(axis=0), "o-", label=label(family))
        panel.loglog(steps, 1.3 * totals[0] * (steps / steps[0]) ** order, "k--", label=f"slope {order}")
        panel.set_xticks(steps, [f"{step:.3g}" for step in steps])
        panel.set_xticks([], minor=True)
        panel.legend()
    yield "convergence", "Convergence in space and in time", figure


def _budget(result: Result) -> Plots:
    arrays = result.arrays
    figure, (budget, growth) = panels(2, height=3.6)
    budget.stackplot(
        arrays["times"], arrays["bound_parts"].T, labels=["data", "space", "time"], colors=[GREEN, BLUE, ORANGE]
    )
    budget.set(xlabel="time", ylabel="error bound", ylim=(0, 1.25 * arrays["bound_parts"].sum(axis=1).max() or 1))
    budget.legend(loc="upper left", ncols=3)
    growth.plot(arrays["times"], np.log10(arrays["sharp"]), "o-", label=["sharp C4", "sharp C5"])
    if np.isfinite(arrays["gronwall_log10"]).all():
        growth.plot(arrays["times"], arrays["gronwall_log10"], "k--", label="Gronwall")
    growth.set(xlabel="time", ylabel="log10 of the growth constant")
    if arrays["gronwall_log10"].max() > 3:
        growth.set_yscale("symlog", linthresh=1, linscale=2)
        growth.yaxis.set_major_formatter("{x:g}")
    growth.legend()
    yield "budget", "The error budget, and the growth of data errors", figure


def _spread(result: Result) -> Plots:
    found = result["statistics"]
    names = result["quantity_names"][: MOST_PANELS - 1] + ["error_bound"] * ("caveat" in result.summary)
    figure, axes = panels(len(names))
    for panel, name in zip(axes, names, strict=True):
        draws = result.arrays["draws"][:, list(found).index(name)]
        varies = np.ptp(draws) > 1e-9 * np.abs(draws).max()
        panel.hist(
            draws,
            40,
            histtype="stepfilled",
            range=None if varies else draws[0] + np.array([-0.1, 0.1]) * (abs(draws[0]) or 1),
        )
        for level in ("0.05", "0.95"):
            panel.axvline(found[name]["quantiles"][level], color=ORANGE, linestyle="--")
        panel.set(xlabel=label(name), ylabel="draws of the surrogate")
    yield "distributions", "Distributions, with their 5% and 95% quantiles", figure

    if names := [name for name in names if any(found[name].get("sobol_total", {}).values())]:
        figure, axes = panels(len(names))
        for panel, name in zip(axes, names, strict=True):
            top = ranked(found[name]["sobol_total"])[:6]
            for offset, kind in ((-0.2, "first"), (0.2, "total")):
                bars(panel, top, [found[name][f"sobol_{kind}"][p] for p in top], offset, height=0.4, label=kind)
            panel.set(title=label(name), xlabel="Sobol index", ylabel="input", xlim=(0, 1))
        axes[0].legend(loc="lower right")
        yield "sobol", "Which input is to blame", figure


def _bands(result: Result) -> Plots:
    arrays, names = result.arrays, result["quantity_names"][:MOST_PANELS]
    figure, axes = panels(len(names))
    for k, (panel, name) in enumerate(zip(axes, names, strict=True)):
        low, middle, high = arrays["bands"][..., k]
        panel.fill_between(arrays["times"], low, high, alpha=0.3, label="5% to 95%")
        panel.plot(arrays["times"], middle, linewidth=1, label="median")
        panel.set(xlabel="time", ylabel=label(name))
    axes[0].legend()
    yield "bands", "Bands over time", figure

    rows = {family.fields[0]: result.families.rows[family.name].start for family in result.families.members[:6]}
    figure, axes = panels(2 * len(rows), height=3.0)
    for panel, (kind, name) in zip(axes, itertools.product(("mean", "std"), rows), strict=True):
        field(panel, arrays["points"], arrays["cells"], arrays[f"field_{kind}"][rows[name]], f"{kind} of {label(name)}")
    yield "fields", "Mean and standard deviation at the end time", figure


def _fit(result: Result, k: int, about: dict[str, Any]) -> Any:
    data = {name.split("_", 1)[1]: array for name, array in result.arrays.items() if name.startswith(f"data{k}_")}
    figure, (values, errors) = panels(2, height=3.8)
    axis = int(np.ptp(data["points"], axis=0).argmax())
    over_time = "curves" in data or not np.ptp(data["points"])
    along, name = (data["times"], "time") if over_time else (data["points"][:, axis], "xyz"[axis])
    keys, group = np.unique(data["points"] if over_time else data["times"][:, None], axis=0, return_inverse=True)
    for g, key in enumerate(keys):
        rows, colour = np.flatnonzero(group.ravel() == g), f"C{g % 8}"
        where = ("at " if over_time else "t = ") + ", ".join(f"{number:g}" for number in key)
        measured, limited = rows[~data["censored"][rows]], rows[data["censored"][rows]]
        values.plot(along[measured], data["measured"][measured], "o", color=colour, mfc="none", label=f"data {where}")
        values.plot(
            along[limited], data["measured"][limited], "v", color=colour, label="below the limit" * bool(len(limited))
        )
        curve = (data["curve_times"], data["curves"][:, g]) if "curves" in data else (along[rows], data["model"][rows])
        values.plot(
            *curve,
            "-" if "curves" in data or data["points"].shape[1] == 1 else "+",
            color=colour,
            label="fit" * (g == 0),
        )
        errors.plot(along[rows], data["residuals"][rows], "o", color=colour, markersize=4)
    values.set(xlabel=name, ylabel=label(about["value"]))
    if about["residual"] == "log":
        values.set(yscale="log", ylim=(data["measured"].min() / 5, 3 * data["measured"].max()))
    if len(keys) <= 8:
        values.legend()
    errors.axhline(0, color="black", linewidth=0.6)
    errors.set(xlabel=name, ylabel=f"weighted {about['residual']} residual, fit − data")
    return figure


def _estimate(result: Result) -> Plots:
    for k, about in enumerate(result["observations"][:MOST_PANELS]):
        if f"data{k}_model" in result.arrays:
            yield f"fit_{k + 1}", f"Data against fit: {about['file']}", _fit(result, k, about)
    for k, (name, found) in enumerate(result.summary.get("fields", {}).items(), 1):
        figure, (panel,) = panels(1, height=3.8)
        nodes, values, std = found["nodes"], np.array(found["values"]), np.array(found["std"], dtype=float)
        if len(nodes) == 1:
            panel.fill_between(nodes[0], values - 2 * std, values + 2 * std, alpha=0.3, label="± 2 std")
            panel.plot(nodes[0], values, label="estimate")
            panel.set(xlabel="x", ylabel=label(name))
            panel.legend()
        else:
            plane = values.reshape(len(nodes[0]), len(nodes[1]), -1).mean(axis=2)
            figure.colorbar(panel.pcolormesh(*nodes[:2], plane.T, shading="gouraud"), ax=panel)
            panel.set(xlabel="x", ylabel="y", title=label(name) + ", averaged over z" * (len(nodes) == 3))
        yield f"field_{k}", f"The estimated field {name}", figure


# Each is drawn if the result got as far as its array.
_PLOTS: dict[str, Callable[[Result], Plots]] = {
    "series": _run,
    "gradient": _sensitivity,
    "space_gaps": _convergence,
    "sharp": _budget,
    "draws": _spread,
    "bands": _bands,
    "covariance": _estimate,
}


def plots(result: Result) -> Plots:
    for key, draw in _PLOTS.items():
        if key in result.arrays:
            yield from draw(result)
