"""The plots of `uq`."""

import itertools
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
    x_scale,
)
from thermo_fd.report.figures.size_plots import mass_label
from thermo_fd.report.labels import Labels
from thermo_fd.results.record import Record

# An output gets a logarithmic axis if its 95% quantile is over this many times its 5% quantile.
_WIDE = 30
# So does a profile whose band lies this many times under its peak over a good part of the column.
_STEEP = 300
_STEEP_SHARE = 0.25
# Such an axis goes down no further than this share of the peak, under which is mostly the solver's noise.
_DEEPEST = 1e-10
# A median under this share of its own 95% value may be lost in the error of a polynomial, so it is not drawn there.
_LEAST_KNOWN = 1e-3
_MOST_PROFILES = 6
_COLOURS = {"data": GREEN, "mesh": BLUE, "step": ORANGE, "sizes": "#cc79a7", "surrogate": "#555555"}


def _has_the_bound(result: Record) -> bool:
    """One that the case asked for."""
    return "caveat" in result and "error_bound" in result["statistics"] and "bound_sketch" not in result


def _sized_bars(panel: Any, sizes: dict[str, float | None], colours: list[str]) -> None:
    lengths = [size or 0 for size in sizes.values()]
    bars(panel, list(sizes), lengths, color=colours)
    texts = ["not checked" if size is None else f"{size:.2g}" for size in sizes.values()]
    panel.bar_label(panel.containers[0], texts, padding=3)
    panel.set_xlim(0, 1.35 * max(lengths) or 1)
    panel.set_xticks([])  # each bar has its number, and an axis's exponent would cover the label


def budget_plots(result: Record, labels: Labels) -> Plots:
    budget, found = dict(list(result["error_budget"].items())[: MOST_PANELS - 1]), result["statistics"]
    figure, axes = panels(len(budget) + _has_the_bound(result), height=2.4)
    called = {"surrogate": "sampling"} if "sampling" in result else {}
    for panel, (name, parts) in zip(axes, budget.items(), strict=False):
        _sized_bars(panel, {called.get(p, p): size for p, size in parts.items()}, [_COLOURS[p] for p in parts])
        panel.set(title=label(f"{labels.name(name)} = {found[name]['mean']:.3g}{labels.unit(name)}"))
        panel.set(xlabel=label("spread or error" + labels.unit(name).replace(" ", ", in ", 1)), ylabel="source")
    if _has_the_bound(result):
        bound, data = found["error_bound"], found["data_part"]["mean"]
        parts = {
            "initial data": data,
            "mesh and step": max(0, bound["mean"] - data),
            "all, at 95%": bound["quantiles"]["0.95"],
        }
        _sized_bars(axes[-1], parts, [GREEN, BLUE, "#555555"])
        axes[-1].set(title="a priori bound", xlabel="L² error of all the fields", ylabel="source")
    yield (
        "error_budget",
        "Error budget: the spread from the data, beside the errors of the method, if the model is right",
        figure,
    )


def _least_shown(found: dict[str, Any]) -> float | None:
    """Where a logarithmic axis starts, for a positive output that spans decades."""
    low, high = found["quantiles"]["0.05"], found["quantiles"]["0.95"]
    least = found.get("relative_from", low if high > _WIDE * low > 0 else None)
    return least / 100 if least and found["mean"] > 0 else None


def _histogram(panel: Any, draws: np.ndarray, least: float | None) -> None:
    if least and draws.max() > least:
        panel.hist(draws, np.geomspace(max(least, draws.min()), draws.max(), 41), histtype="stepfilled")
        panel.set_xscale("log")
    else:
        varies = np.ptp(draws) > 1e-9 * np.abs(draws).max()
        around = None if varies else draws[0] + np.array([-0.1, 0.1]) * (abs(draws[0]) or 1)
        panel.hist(draws, 40, histtype="stepfilled", range=around)
        panel.locator_params("x", nbins=3)


def spread_plots(result: Record, labels: Labels) -> Plots:
    found = result["statistics"]
    names = result["quantity_names"][: MOST_PANELS - 1] + ["error_bound"] * _has_the_bound(result)
    figure, axes = panels(len(names))
    for panel, name in zip(axes, names, strict=True):
        draws = result.arrays["draws"][:, list(found).index(name)]
        _histogram(panel, draws, _least_shown(found[name]))
        for level in ("0.05", "0.95"):
            panel.axvline(found[name]["quantiles"][level], color=ORANGE, linestyle="--")
        panel.set(xlabel=label(labels(name)), ylabel="draws" if "sampling" in result else "draws of the surrogate")
    yield "distributions", "Distributions, with their 5% and 95% quantiles", figure

    if names := [name for name in names if any(found[name].get("sobol_total", {}).values()) and result["inputs"][1:]]:
        figure, axes = panels(len(names))
        for panel, name in zip(axes, names, strict=True):
            top = ranked(found[name]["sobol_total"])[:6]
            for offset, kind in ((-0.2, "first"), (0.2, "total")):
                bars(
                    panel,
                    list(map(labels.name, top)),
                    [found[name][f"sobol_{kind}"][p] for p in top],
                    offset,
                    height=0.4,
                    label=kind,
                )
            panel.set(title=label(labels.name(name)), xlabel="Sobol index", ylabel="input", xlim=(0, 1))
        axes[0].legend(loc="lower right")
        yield "sobol", "Which input is to blame", figure


def _band(panel: Any, along: np.ndarray, quantiles: np.ndarray) -> None:
    low, middle, high = quantiles
    panel.fill_between(along, low, high, alpha=0.3, linewidth=0, label="5% to 95%")
    panel.plot(along, middle, linewidth=1, label="median")


def _least_of_a_profile(quantiles: np.ndarray) -> float | None:
    """Where a logarithmic axis starts, for a profile that spans decades. A front with nothing ahead of it does not."""
    middle, peak = quantiles[1], quantiles[2].max()
    shown = middle > _DEEPEST * peak
    if peak <= 0 or middle.min() < -_DEEPEST * peak or np.mean(shown & (middle < peak / _STEEP)) < _STEEP_SHARE:
        return None
    return max(quantiles[0][shown].min(), middle[shown].min() / 100, _DEEPEST * peak) / 2


def _profiles(result: Record, labels: Labels) -> dict[str, dict[str, np.ndarray]]:
    """The statistics of the fields to draw, by their labels. Size classes are drawn as the mass of their family."""
    arrays, families = result.arrays, result.families

    def statistics(of: str, row: int) -> dict[str, np.ndarray]:
        return {k: arrays[f"{of}_{k}"][..., row, :] for k in ("mean", "std", "bands") if f"{of}_{k}" in arrays}

    summed = families.of_kind(*COLLOID) if "mass_mean" in arrays else []
    found = {mass_label(f, labels): statistics("mass", k) for k, f in enumerate(summed) if arrays["mass_mean"][k].any()}
    for name in fields_shown(families, dict(zip(families.fields, arrays["field_mean"], strict=True))):
        family, row = families.owners[name]
        if row == 0 and family not in summed:
            found[labels(name)] = statistics("field", families.fields.index(name))
    return dict(list(found.items())[:_MOST_PROFILES])


def _profile_bands(result: Record, labels: Labels, bands: dict[str, np.ndarray]) -> Plots:
    points = result.arrays["points"]
    order, (figure, axes) = np.argsort(points[:, 0]), panels(len(bands))
    for panel, (name, unsorted) in zip(axes, bands.items(), strict=True):
        quantiles = unsorted[:, order]
        if (least := _least_of_a_profile(quantiles)) and "sampling" not in result:
            quantiles[1, quantiles[1] < _LEAST_KNOWN * quantiles[2]] = np.nan
        _band(panel, points[order, 0], quantiles)
        panel.set(xlabel=label(labels("x")), ylabel=label(name))
        if x_scale(points, labels) == "log":
            panel.set_xscale("log")
        if least:
            panel.set(yscale="log", ylim=(least, 2 * quantiles[2].max()))
    axes[0].legend()
    yield "profiles", "Profiles at the end time, with their bands", figure


def band_plots(result: Record, labels: Labels) -> Plots:
    arrays, names = result.arrays, result["quantity_names"][:MOST_PANELS]
    figure, axes = panels(len(names))
    for k, (panel, name) in enumerate(zip(axes, names, strict=True)):
        _band(panel, arrays["times"], arrays["bands"][..., k])
        high = arrays["bands"][2, :, k]
        panel.set(xlabel=label(labels("time")), ylabel=label(labels(name)))
        if (least := _least_shown(result["statistics"][name])) and np.nanmax(high) > least:
            panel.set(yscale="log", ylim=(least, 3 * np.nanmax(high)))
    axes[0].legend()
    yield "bands", "Bands over time", figure

    shown = _profiles(result, labels)
    if shown and "field_bands" in arrays:
        yield from _profile_bands(result, labels, {name: found["bands"] for name, found in shown.items()})
    pairs = itertools.product(("mean", "std"), shown.items())
    if drawn := [(k, n, own[k]) for k, (n, own) in pairs if np.abs(own[k]).max() > 1e-9 * np.abs(own["mean"]).max()]:
        figure, axes = panels(len(drawn), columns=max(2, min(3, len(shown))), height=3.0)
        for panel, (kind, name, values) in zip(axes, drawn, strict=True):
            field(panel, arrays["points"], arrays["cells"], values, label(f"{kind} of {name}"), labels)
        yield "fields", "Mean and standard deviation at the end time", figure
