"""The plots of `run`, `sensitivity` and `converge`."""

from typing import Any

import numpy as np

from thermo_fd.markup import ranked
from thermo_fd.model.fields import COLLOID
from thermo_fd.report.figures.drawing import (
    BLUE,
    GREEN,
    MOST_PANELS,
    ORANGE,
    Plots,
    bars,
    field,
    fields_shown,
    label,
    panels,
)
from thermo_fd.report.figures.flow_plots import flow_plots
from thermo_fd.report.figures.size_plots import are_uniform, size_plots, size_sums
from thermo_fd.report.labels import Labels
from thermo_fd.results.record import Record

_MOST_BARS = 10
_LARGEST_DRAWN = 1e100


def _sizes(panel: Any, result: Record, amounts: np.ndarray, labels: Labels) -> None:
    pairs = [pair for pair in zip(result.families.of_kind(*COLLOID), amounts, strict=True) if pair[1].any()]
    species, width = amounts.shape[1], 0.8 / len(pairs)
    for k, (family, row) in enumerate(pairs):
        name = label(f"{family.kind}, {labels.name(family.name)}")
        panel.bar(np.arange(species) + 0.6 + (k + 0.5) * width, row, width, label=name)
    scale = "log" if species > 5 and amounts.max() > 0 else "linear"
    panel.set(xlabel="cluster size", ylabel="amount in the domain", yscale=scale)
    panel.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    panel.legend()


def _balance(result: Record, arrays: dict[str, np.ndarray], labels: Labels) -> Plots:
    several = bool(arrays["sizes"].shape[1] > 1 and arrays["sizes"].any())
    has_sizes = several and "class_sizes" not in arrays
    figure, axes = panels(1 + has_sizes, height=3.4)
    if has_sizes:
        _sizes(axes[0], result, arrays["sizes"], labels)
    for name, values in zip(result.balance_entries, arrays["balance"].T, strict=True):
        if name == "mobile" or np.abs(values).max() > 1e-5 * np.abs(arrays["balance"]).max():
            axes[-1].plot(arrays["times"], values, label=name.replace("_", " "))
    axes[-1].set(xlabel=label(labels("time")), ylabel="mass, in monomers" if several else "mass")
    axes[-1].legend()
    yield "balance", "Size distribution and mass balance" if has_sizes else "Mass balance", figure


def run_plots(result: Record, labels: Labels) -> Plots:
    arrays = {
        name: np.clip(a, -_LARGEST_DRAWN, _LARGEST_DRAWN) if a.dtype.kind == "f" else a
        for name, a in result.arrays.items()
    }
    names = result["quantity_names"][:MOST_PANELS]
    figure, axes = panels(len(names))
    for panel, name, values in zip(axes, names, arrays["series"].T, strict=False):
        panel.plot(arrays["times"], values)
        panel.set(xlabel=label(labels("time")), ylabel=label(labels(name)))
    yield "series", "Quantities over time", figure

    families = result.families
    state = dict(zip(families.fields, families.joined(arrays), strict=True))
    shown, when = fields_shown(families, state), f"at t = {result['time']:g}{labels.unit('time')}"
    fields = [(labels(name), state[name]) for name in shown]
    if has_classes := "class_sizes" in arrays:
        fields = [
            pair for name, pair in zip(shown, fields, strict=True) if families.owners[name][0].kind not in COLLOID
        ]
        fields = [*size_sums(families, arrays, labels).items(), *fields][:MOST_PANELS]
    is_mixed = has_classes or result["case"]["mesh"].get("shape") == "vessel"
    if fields and not (is_mixed and are_uniform([values for _, values in fields])):
        figure, axes = panels(len(fields), height=3.0)
        for panel, (name, values) in zip(axes, fields, strict=True):
            field(panel, arrays["points"], arrays["cells"], values, label(name), labels)
        yield "fields", f"Fields {when}", figure
    if result.families.of_kind("head") and "darcy_flux" in arrays:
        yield from flow_plots(arrays, labels, when)
    if has_classes:
        yield from size_plots(families, arrays, labels, when)
    yield from _balance(result, arrays, labels)


def sensitivity_plots(result: Record, labels: Labels) -> Plots:
    names = list(result["gradient"])[:MOST_PANELS]
    figure, axes = panels(len(names), height=3.0)
    for panel, name in zip(axes, names, strict=True):
        relative = any(result["normalised"][name].values())
        slopes = result["normalised" if relative else "gradient"][name]
        top = [p for p in ranked(slopes)[:_MOST_BARS] if slopes[p]] or ranked(slopes)[:1]
        bars(
            panel,
            list(map(labels.name, top)),
            [slopes[p] for p in top],
            color=[BLUE if slopes[p] > 0 else ORANGE for p in top],
        )
        panel.axvline(0, color="black", linewidth=0.6)
        panel.set(
            title=label(labels(name)),
            xlabel="% change per % of the parameter" if relative else "derivative",
            ylabel="parameter",
        )
    yield "sensitivities", "Sensitivities, largest first", figure


def convergence_plots(result: Record, labels: Labels) -> Plots:
    arrays = result.arrays
    figure, axes = panels(2, height=3.6)
    time_order = 2 if result["case"]["time"]["scheme"] == "bdf2" else 1
    studies = [
        ("h", arrays["gap_h"], arrays["space_gaps"], 2),
        ("τ", arrays["gap_tau"], arrays["time_gaps"], time_order),
    ]
    for panel, (name, steps, gaps, order) in zip(axes, studies, strict=True):
        totals = gaps.sum(axis=1)
        panel.set(
            xlabel=label(name + labels.unit("x" if name == "h" else "time").replace(" ", ", in ", 1)),
            ylabel=f"L² change when {name} is halved",
        )
        if not totals.all():
            panel.set_title("No measurable change")
            continue
        for family, part in result.families.split(gaps.T).items():
            if part.sum(axis=0).min() > 1e-7 * totals.min():
                panel.loglog(steps, part.sum(axis=0), "o-", label=label(labels.name(family)))
        panel.loglog(steps, 1.3 * totals[0] * (steps / steps[0]) ** order, "k--", label=f"slope {order}")
        panel.set_xticks(steps, [f"{step:.3g}" for step in steps])
        panel.set_xticks([], minor=True)
        panel.legend()
    yield "convergence", "Convergence in space and in time", figure


def bound_plots(result: Record, labels: Labels) -> Plots:
    arrays = result.arrays
    figure, (budget, growth) = panels(2, height=3.6)
    budget.stackplot(
        arrays["times"], arrays["bound_parts"].T, labels=["data", "space", "time"], colors=[GREEN, BLUE, ORANGE]
    )
    budget.set(
        xlabel=label(labels("time")),
        ylabel="error bound",
        ylim=(0, 1.25 * arrays["bound_parts"].sum(axis=1).max() or 1),
    )
    budget.legend(loc="upper left", ncols=3)
    growth.plot(arrays["times"], np.log10(arrays["sharp"]), "o-", label=["sharp C4", "sharp C5"])
    if np.isfinite(arrays["gronwall_log10"]).all():
        growth.plot(arrays["times"], arrays["gronwall_log10"], "k--", label="Gronwall")
    growth.set(xlabel=label(labels("time")), ylabel="log10 of the growth constant")
    if arrays["gronwall_log10"].max() > 3:
        growth.set_yscale("symlog", linthresh=1, linscale=2)
        growth.yaxis.set_major_formatter("{x:g}")
    growth.legend()
    yield "budget", "The bound's parts, and the growth of data errors", figure
