"""Maps of a field with a Gaussian prior: its most probable value, its deviation, and what the data taught."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator

from thermo_fd.report.figures.drawing import BLUE, ORANGE, Plots, field, label, near_the_middle_plane, panels, x_scale
from thermo_fd.report.labels import Labels
from thermo_fd.results.record import Record

# More marks would hide the map.
_MOST_PLACES = 200
# A positive map with a wider ratio has a logarithmic scale.
_MOST_EVEN_RATIO = 10


def _places(result: Record) -> np.ndarray:
    """Where the data were taken. A flux has no place."""
    files = [k for k, about in enumerate(result["observations"]) if "through" not in about]
    parts = [result.arrays[name] for k in files if (name := f"data{k}_points") in result.arrays]
    places = np.unique(np.vstack([result.arrays["points"][:0], *parts]), axis=0)
    return places if len(places) <= _MOST_PLACES else places[:0]


def _mark(panel: Any, places: np.ndarray) -> None:
    if places.shape[1] == 1:
        panel.plot(places, 0 * places, "|", color="black", markersize=12, transform=panel.get_xaxis_transform())
    else:
        panel.plot(*places.T[:2], "o", markersize=3, mfc="white", mec="black", mew=0.5, clip_on=False)


def _profile(panel: Any, result: Record, name: str, spread: np.ndarray, labels: Labels) -> None:
    points, prior = result.arrays["points"], result["gaussian_fields"][name]["prior"]
    order, is_log = np.argsort(points[:, 0]), "sigma" in prior
    x, best, reach = points[order, 0], result.arrays[f"field_{name}"][order], np.array([[-1.96], [1.96]])
    if is_log:
        before, after = prior["median"] * np.exp(reach * prior["sigma"]), best * np.exp(reach * spread[order])
    else:
        before, after = prior["mean"] + reach * prior["std"], best + reach * spread[order]
    panel.axhspan(*before[:, 0], color="0.92", linewidth=0, label="95% before the data")
    panel.fill_between(x, *after, color=BLUE, alpha=0.3, linewidth=0, label="95% after them")
    panel.plot(x, best, color=BLUE, label="most probable")
    panel.set(xlabel=label(labels("x")), ylabel=label(labels(name)))
    panel.set(xscale=x_scale(points, labels), yscale="log" if is_log else "linear")
    if is_log and np.max([before[1, 0], *after[1]]) < 100 * np.min([before[0, 0], *after[0]]):
        panel.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")
    panel.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0, columnspacing=0.8)


def _maps(result: Record, name: str, labels: Labels) -> Any:
    arrays, prior = result.arrays, result["gaussian_fields"][name]["prior"]
    points, std = arrays["points"], arrays[f"field_{name}_std"]
    spread = arrays.get(f"field_{name}_log_std", std)
    maps = {
        label(labels(name)): arrays[f"field_{name}"],
        label(f"std of {labels(name)}"): std,
        "share of the variance\nthat the data remove": 1 - (spread / prior.get("sigma", prior.get("std"))) ** 2,
    }
    width, height = np.ptp(points, axis=0)[:2] if points.shape[1] > 1 else (1, 1)
    figure, axes = panels(3, columns=1 if 1.3 < width / height < 4 else 3, height=3.2)
    for k, (panel, (title, values)) in enumerate(zip(axes, maps.items(), strict=True)):
        if points.shape[1] == 1 and not k:
            _profile(panel, result, name, spread, labels)
        else:
            field(panel, points, arrays["cells"], values, title, labels)
        shown = values[near_the_middle_plane(points)] if points.shape[1] == 3 else values
        for image in (*panel.collections, *panel.images) if points.shape[1] > 1 else ():
            if k == 2:
                image.set_clim(0, 1)
            elif "sigma" in prior and shown.max() > _MOST_EVEN_RATIO * shown.min() > 0:
                image.set_norm(LogNorm(shown.min(), shown.max()))
        _mark(panel, _places(result))
    return figure


def _spectrum(eigenvalues: np.ndarray) -> Any:
    figure, (panel,) = panels(1, height=3.2)
    shown = eigenvalues[eigenvalues > 1e-6]
    panel.axhline(1, color=ORANGE, linewidth=0.8, label="the data weigh as much as the prior")
    panel.plot(1 + np.arange(len(shown)), shown, ".", color=BLUE)
    panel.set(yscale="log", xlabel="direction", ylabel="weight of the data over the prior")
    panel.xaxis.get_major_locator().set_params(integer=True)
    panel.legend()
    return figure


def field_plots(result: Record, labels: Labels) -> Plots:
    for k, name in enumerate(result["gaussian_fields"], 1):
        caption = f"The most probable {labels.name(name)}, its deviation, and what the data taught. Marks show the data"
        yield f"field_{k}", caption, _maps(result, name, labels)
    yield "spectrum", "The directions that the data inform", _spectrum(result.arrays["eigenvalues"])
