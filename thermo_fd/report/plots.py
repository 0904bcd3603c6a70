"""Which plots a result has."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import matplotlib

from thermo_fd.report.figures import field_plots, fit_plots, run_plots, uq_plots
from thermo_fd.report.figures.drawing import STYLE, Plots
from thermo_fd.report.figures.lettering import make_legible
from thermo_fd.report.labels import Labels
from thermo_fd.results.record import Record

# Each is drawn if the result got as far as its array.
_PLOTS: dict[str, Callable[[Record, Labels], Plots]] = {
    "series": run_plots.run_plots,
    "gradient": run_plots.sensitivity_plots,
    "space_gaps": run_plots.convergence_plots,
    "sharp": run_plots.bound_plots,
    "draws": uq_plots.spread_plots,
    "bands": uq_plots.band_plots,
    "eigenvalues": field_plots.field_plots,
    "covariance": fit_plots.fit_plots,
    "posterior_draws": fit_plots.corner_plot,
}


@contextmanager
def house_style() -> Iterator[None]:
    """A glyph that no font has gets a warning of ours. A curve that overflows in a failed run needs none."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings(action="ignore"):
        yield


def _plots(result: Record) -> Plots:
    labels = Labels(result)
    if "error_budget" in result.summary:
        yield from uq_plots.budget_plots(result, labels)
    for key, draw in _PLOTS.items():
        if key in result.arrays:
            yield from draw(result, labels)


def plots(result: Record) -> Plots:
    for name, caption, figure in _plots(result):
        make_legible(figure)
        yield name, caption, figure
