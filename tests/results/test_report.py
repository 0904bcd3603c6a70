"""Figures, labels and tables."""

from xml.etree import ElementTree

import pytest
from matplotlib.font_manager import FontProperties, findfont, get_font
from support import changed, column, linear_case, said

import thermo_fd
from thermo_fd import InputError
from thermo_fd.markup import with_error
from thermo_fd.report.digest import as_text

NAMED = {
    "labels": {"effluent": "C/C₀ <$1$>", "x": "depth", "A1": "attachment"},
    "units": {"t": "h", "x": "cm", "v": "mg/L", "A1": "1/h"},
}


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.123456, 0.00123, "0.1235 ± 0.0012"),
        (1234.56, 99.7, "1230 ± 100"),
        (-2.5e-9, 3.14e-11, "-2.500e-09 ± 3.1e-11"),
        (9.9996, 0.02, "10.000 ± 0.020"),
        (1e-9, 0.5, "0 ± 0.50"),
        (1.5, 0.0, "1.5 ± 0"),
        (0.123456789, None, "0.123457"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, text):
    assert with_error(value, error) == text


def test_labels_and_units_reach_axes_and_tables_as_text(tmp_path):
    thermo_fd.run(column(**NAMED, output__figures=["svg", "pdf"]), tmp_path)
    result = thermo_fd.load_result(tmp_path)
    figures = result.figures()
    assert (figures["series"].axes[0].get_xlabel(), figures["series"].axes[0].get_ylabel()) == (
        "time (h)",
        r"C/C₀ <\$1\$>",
    )
    assert [(a.get_xlabel(), a.get_ylabel()) for a in figures["fields"].axes] == [
        ("depth (cm)", "u1"),
        ("depth (cm)", "v1 (mg/L)"),
    ]
    assert len(figures["balance"].axes) == 1
    assert "C/C₀ <$1$>" in as_text(result) and "C/C₀ &lt;$1$&gt;" in result._repr_html_()
    assert (tmp_path / "series.pdf").read_bytes().startswith(b"%PDF")
    assert ElementTree.parse(tmp_path / "series.svg").getroot().tag.endswith("svg")
    with pytest.raises(InputError, match="labels.efluent: .* 'effluent'"):
        column(labels={"efluent": "C"})


def test_a_field_that_is_zero_has_no_panel():
    figures = thermo_fd.run(linear_case(model__A=0, model__species=2, initial__u=["sin(pi*x)", 0])).figures()
    assert [axes.get_ylabel() for axes in figures["fields"].axes] == ["theta", "u1"]


def test_a_fit_overlays_its_runs_with_error_bars_and_bands():
    first = column().written["observations"][0] | {"label": "effluent", "unit": "mg/L"}
    case = column(**NAMED, experiments={"again": {}}, observations=[first, first | {"experiment": "again"}])
    result = thermo_fd.estimate(changed(case, time__step=0.1, estimate__refine=False))
    (axes,) = result.figures()["fits"].axes
    assert axes.get_ylabel() == "effluent (mg/L)" and "attachment (1/h)" in as_text(result)
    assert [bars.has_yerr for bars in axes.containers] == [True, True]
    assert sum("Poly" in type(collection).__name__ for collection in axes.collections) == 4


def test_a_case_and_a_solution_show_as_tables():
    case = linear_case(quantities={"<b>": {"integral": "u1"}})
    for page in (case._repr_html_(), thermo_fd.Simulation(case).solve()._repr_html_()):
        assert "<table>" in page and "&lt;b&gt;" in page and "<b>" not in page


def test_a_narrow_space_and_a_long_label_are_drawn_as_written(tmp_path):
    long = "concentration of latex microspheres in the effluent of the second column, over that of the feed"
    unit = "mg\N{NARROW NO-BREAK SPACE}L⁻¹"
    result = thermo_fd.run(column(labels={"effluent": long}, units={"effluent": unit}), tmp_path)
    figure = result.figures()["series"]
    text = figure.axes[0].yaxis.label
    assert text.get_text().replace("\n", " ") == f"{long} ({unit})" and not said(result, "labels")
    figure.draw_without_rendering()
    assert all(figure.bbox.contains(*corner) for corner in text.get_window_extent().corners())


def test_what_cannot_be_drawn_as_written_is_said(tmp_path):
    labels = {"effluent": "word " * 60, "retained": "\N{CUNEIFORM SIGN A}", "x": "深さ", "t": "\N{SCRIPT SMALL G}"}
    result = thermo_fd.run(column(labels=labels, units={"effluent": "mg/L"}), tmp_path)
    figures = result.figures()
    assert figures["series"].axes[0].get_ylabel().endswith("(mg/L)") and said(result, "labels", "no room")
    drawn = {"retained": figures["series"].axes[1].yaxis.label, "x": figures["fields"].axes[0].xaxis.label}
    for name, text in (drawn | {"t": figures["series"].axes[0].xaxis.label}).items():
        fonts = [get_font(findfont(FontProperties(family=[family]))) for family in text.get_fontfamily()]
        has_glyph = any(font.get_char_index(ord(labels[name][0])) for font in fonts)
        assert has_glyph != bool(said(result, "no font", labels[name][0]))
    assert has_glyph  # matplotlib's own STIX has this one, and its usual font does not
    assert thermo_fd.load_result(tmp_path).warnings == result.warnings


def test_a_map_with_a_colour_bar_makes_room_for_a_long_title(tmp_path):
    result = thermo_fd.run(linear_case(2, 4, 0.1, labels={"u1": "mobile colloids " * 7}), tmp_path)
    figure = result.figures()["fields"]
    figure.draw_without_rendering()
    assert all(figure.bbox.contains(*corner) for corner in figure.axes[1].title.get_window_extent().corners())
