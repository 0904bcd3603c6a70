"""Axes and marks that suit the data."""

import numpy as np
import pytest
from campaigns import campaign

import thermo_fd

pytestmark = pytest.mark.filterwarnings("ignore::thermo_fd.ResultWarning")


def panel_of(times, measured, value, places=5.0):
    data = {"t": times, "c": measured, "x": places + 0 * times}
    source, settings = (
        {"by": None, "set": None, "value": value, "at": ["x"]},
        {"parameters": {"R": {}}, "refine": False},
    )
    case = campaign(data, source, mesh__cells=[4], time__step=4, estimate=settings)
    return thermo_fd.estimate(case).figures()["fit_1"].axes[0]


EVEN, CROWDED = np.linspace(0.2, 8, 30), np.geomspace(1e-3, 8, 30)


@pytest.mark.parametrize(
    ("times", "measured", "scales"),
    [
        (EVEN, np.exp(-EVEN), ("linear", "log")),
        (EVEN, np.exp(-EVEN) * (EVEN < 7), ("linear", "symlog")),
        (EVEN, np.exp(-EVEN) - 0.002, ("linear", "linear")),
        (CROWDED, 1 + np.exp(-CROWDED), ("log", "linear")),
    ],
)
def test_an_axis_is_logarithmic_where_the_data_span_decades(times, measured, scales):
    panel = panel_of(times, measured, "R * exp(-t)")
    assert (panel.get_xscale(), panel.get_yscale()) == scales
    assert panel.get_ylim()[0] <= measured.min() and measured.max() <= panel.get_ylim()[1]


def test_the_fit_lies_over_a_loggers_readings_and_scattered_rows_are_one_cloud():
    times, rng = np.linspace(0, 8, 600), np.random.default_rng(0)
    readings, _, fit = panel_of(times, np.sin(times) + rng.normal(0, 0.1, 600), "R * sin(t)").lines
    assert fit.get_zorder() > readings.get_zorder() and readings.get_alpha() < 1
    places = rng.uniform(0, 10, 600)
    cloud, _ = panel_of(times, 2 * times * places, "R * t * x", places).lines
    assert cloud.get_xdata() == pytest.approx(cloud.get_ydata())
