"""The unit in a column's header is converted, or refused, or warned of. It is never ignored."""

import itertools

import pandas as pd
import pytest
from support import changed, column, said

import thermo_fd
from thermo_fd import InputError
from thermo_fd.inputs.data.observations import read_experiments

BASE = {"length": "cm", "time": "min", "mass": "µg"}
SOURCE = {"time": "time", "measured": "conc", "value": "u1", "at": [10]}


@pytest.fixture
def case_of(tmp_path):
    def with_table(text, units=None, **keys):
        (tmp_path / "a.csv").write_text(text.replace("|", "\n"), "utf-8")
        source = SOURCE | {"file": tmp_path / "a.csv"} | keys
        return column(units={"base": BASE} if units is None else units, time__end=600, observations=[source])

    return with_table


def rows(case):
    ((_, (data,)),) = read_experiments(case)
    return data


FORMS = ["{} ({})", "{}({})", "{} [{}]", "{}/{}", "{} / {}", "{}/({})", "{}, {}", "{} in {}", "{} (in {})"]
MILLIGRAMS = ["µg/mL", "μg/ml", "ug/mL", "mg/l", "mg L-1", "mg·L⁻¹", "g/m3", "g m^-3"]


@pytest.mark.parametrize("form", FORMS)
def test_every_spelling_of_a_header_gives_the_same_numbers(form, case_of):
    for hour, unit in zip(itertools.cycle(["h", "hr", "hours"]), MILLIGRAMS):
        data = rows(case_of(f"{form.format('Time', hour)};{form.format('Conc', unit)}|0.5;2|1;<3"))
        assert (data.times.tolist(), data.measured.tolist(), data.remarks) == ([30, 60], [2, 3], ()), unit
    assert rows(case_of(f"time;{form.format('Conc', 'g/L')}|1;2")).measured == 2000


@pytest.mark.parametrize(
    "header",
    [
        "time,conc|h,g/L",
        "time,conc|[h],[g/L]",
        "time,conc|# h,g/L",
        "TIME (H),CONC (MG/ML)",
        "TIME/H,Conc（g/L）",
        "time (h),conc|,g/L",
    ],
)
def test_units_may_stand_under_the_header_or_in_capitals(header, case_of):
    data = rows(case_of(f"{header}|0.5,2|1,3"))
    assert (data.times.tolist(), data.measured.tolist()) == ([30, 60], [2000, 3000])


@pytest.mark.parametrize(
    ("header", "keys", "message"),
    [
        ("time (mL),conc", {}, r"column 'time \(mL\)': 'mL' is length³, but time is needed"),
        ("time (PV),conc", {}, "'PV' is not a unit that is known. Or give its unit in observations.0.column_units"),
        ("time (-),conc", {}, "is a pure number, but time is needed"),
        ("time,conc (mm)", {}, "'mm' is length, but concentration is needed"),
        ("time,conc (ppm)", {}, "by mass or by volume"),
        ("time,conc (MG/L)", {"measured": "2 * conc"}, "'MG/L' is not a unit that is known"),
        ("time,conc (mM)", {}, "Give units.base.amount"),
        ("time,x/L", {"measured": "2 * x_l"}, "'/L' may be a unit, a unit that divides, or a ratio"),
        ("time,conc", {"column_units": {"conc": "glugs"}}, "'glugs' is not a unit"),
        ("time,conc", {"column_units": {"cone": "g/L"}}, "column_units.cone: .* Did you mean 'conc'"),
    ],
)
def test_a_unit_that_cannot_be_the_columns_is_refused(header, keys, message, case_of):
    with pytest.raises(InputError, match=message):
        rows(case_of(f"{header}|1,2", **keys))


@pytest.mark.parametrize(
    ("header", "keys", "words"),
    [
        ("time,conc (NTU),sd", {}, "'NTU' is not a unit that is known. So its numbers were taken as they are"),
        ("time,conc (B),sd", {}, "'B' is not a unit"),
        ("time,conc (in),sd", {"measured": "2 * conc"}, "'in' was read as length"),
        ("hours,conc,sd", {"time": "hours"}, "its name suggests hours, but its numbers were taken to be in min"),
        ("time,conc_g_per_l,sd", {"measured": "conc_g_per_l"}, "its name suggests g/l"),
        ("time,conc (g/L),sd", {"std": "sd"}, "column 'sd' has no unit"),
        ("time,conc (°C),sd", {"value": "theta"}, "its numbers were left in °C"),
    ],
)
def test_a_unit_that_is_not_converted_is_warned_of(header, keys, words, case_of):
    assert said(thermo_fd.check(case_of(f"{header}|1,2,3", **keys)), "a.csv", words)


def test_a_ratio_is_no_unit_and_a_count_is_per_volume(case_of):
    for header, factor in (
        ("C/C0", 1),
        ("C/Ci", 1),
        ("c (C/C0)", 1),
        ("CFU/L", 1e-3),
        ("Virus/L", 1e-3),
        ("c (%)", 0.01),
    ):
        data = rows(case_of(f"time,{header}|1,2", measured=header))
        assert (data.measured.tolist(), data.remarks) == ([2 * factor], ()), header


def test_the_case_may_state_or_replace_a_columns_unit(case_of):
    data = rows(case_of("time,conc (NTU)|1,2", column_units={"time": "h", "Conc (NTU)": "1"}))
    assert (data.times, data.measured, data.remarks) == (60, 2, ())


def test_durations_need_no_time_unit(case_of):
    assert rows(case_of("time (hh:mm:ss),conc|0:00:30,2|1:30:00,3")).times.tolist() == [0.5, 90]


def test_conditions_filters_and_curves_are_converted():
    frame = pd.DataFrame({"run": ["a", "a"], "Flow (mm/s)": 1, "Rate/h": 30, "Time/h": [0.1, 2], "Conc (g/L)": 2})
    source = SOURCE | {"data": frame, "by": "run", "set": {"speed": "flow", "A1": "rate"}, "where": "time < 10"}
    case = column(units__base=BASE, observations=[source], estimate={})
    ((own, (data,)),) = read_experiments(changed(case, curves__feed={"data": frame, "x": "time", "y": "conc"}))
    assert (own.parameters["speed"], data.times.tolist()) == (6, [6]) and own.parameters["A1"] == pytest.approx(0.5)
    assert (own.vocabulary.curves["feed"].knots.tolist(), own.vocabulary.curves["feed"].values[0]) == ([6, 120], 2000)
    with pytest.raises(InputError, match="'g/L' is mass/length³, but length/time is needed"):
        read_experiments(changed(case, observations__0__set={"speed": "conc"}))


def test_without_base_units_a_header_that_contradicts_a_label_is_warned_of(case_of):
    labels = {"t": "min", "u": "mg/L"}
    result = thermo_fd.check(case := case_of("Time (h),Conc (g/L)|0.5,0.01", labels))
    assert said(result, "'Time (h)': it is in h, but the case says min") and said(result, "g/L", "mg/L", "units.base")
    assert (rows(case).times, rows(case).measured) == (0.5, 0.01)
    assert said(thermo_fd.check(case_of("Time (h),conc|1.5,0.01", labels, time="time - 1")), "it is in h")
    curve = {"data": {"Time [h]": [0, 1], "Warmth (°C)": [1, 2]}, "x": "time", "y": "warmth"}
    assert len(said(thermo_fd.check(changed(case, curves__w=curve, model__A="w(t)", estimate={})), "curves.w")) == 1
    for text, keys in (("Time (minutes),Conc (µg/ml)", {}), ("Time (h),Conc (NTU)", {"time": "60 * time"})):
        assert not rows(case_of(f"{text}|0.5,0.01", labels, **keys)).remarks


BY_POSITION = {"time": "column1", "measured": "column2"}


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("t (h),c (g/L)|1,2", BY_POSITION),
        ("t,c|h,g/L|1,2", BY_POSITION),
        ("time conc|(h) (g/L)|1 2", {}),
        ("no,time,conc|#,h,g/L|1,1,2", {}),
        ("conc,time|%,h|200000,1", {}),
        ("time (h),conc (CFU/100 mL)|1,200000", {}),
    ],
)
def test_a_unit_is_read_wherever_it_stands(text, keys, case_of):
    data = rows(case_of(text, **keys))
    assert (data.times.tolist(), data.measured.tolist(), data.remarks) == ([60], [2000], ())


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("time,conc (g/L),again|1,2,2", {"measured": ["conc", "again"]}, "'again' has no unit"),
        ("time,conc (g/L),blank|1,2,1", {"measured": "conc - blank"}, "'blank' has no unit"),
        ("time,salt_uM|1,2", {"measured": "salt_uM"}, "suggests uM"),
        ("time,conc 10^6 cells/L|1,2", {"measured": "conc 10^6 cells/L"}, "taken as they are"),
        ("time (min:s),conc|1:30,2|3:00,1", {"time_origin": "0:00"}, "hours and minutes"),
        ("time,conc|#1,1|2,2", {}, "marked as a comment"),
    ],
)
def test_a_unit_that_is_in_doubt_is_remarked_on(text, keys, words, case_of):
    assert any(words in remark for remark in rows(case_of(text, **keys)).remarks)


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("time,conc|h,g/L|1,2|time,conc|min,mg/L|90,1", {}, "line 5: the units here differ"),
        ("time,conc (mg/L),sd (%)|1,10,5", {"std": "sd"}, "must be alike"),
    ],
)
def test_units_that_disagree_are_refused(text, keys, words, case_of):
    with pytest.raises(InputError, match=words):
        rows(case_of(text, **keys))


def test_the_columns_of_a_curve_are_judged_by_their_names(tmp_path):
    def curve(text, x):
        (tmp_path / "a.csv").write_text(text, "utf-8")
        case = column(units={"base": BASE}, curves={"f": {"file": tmp_path / "a.csv", "x": x, "y": "c"}})
        return case.vocabulary.curves["f"]

    assert curve("TIME (H),c\n1,1\n2,1\n", "time").knots.tolist() == [60, 120]
    assert "suggests hours" in curve("hours,c\n1,1\n2,1\n", "hours").remarks[0]
    with pytest.raises(InputError, match="time is needed"):
        curve("Time (m),c\n1,1\n2,1\n", "time")


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("t (h),c (g/L)|0,NA|1,2", BY_POSITION),
        ("t (h),c (g/L)|# a remark|1,2", BY_POSITION),
        ("# Sand column|# Time Conc|60 2000", BY_POSITION),
        ("time,conc|# a remark|#h,g/L|1,2", {}),
        ("time (h),conc (g/L)|0,NA|flush at 2 mL/min,|1,2", {}),
        ('"time, elapsed";"conc, outlet in g/L"|60;2', {"time": "time_elapsed", "measured": "conc_outlet"}),
        ("time conc|---- ----|60 2000", {}),
    ],
)
def test_remarks_and_gaps_neither_hide_a_unit_nor_pass_for_one(text, keys, case_of):
    data = rows(case_of(text, **keys))
    assert (data.times.tolist(), data.measured.tolist()) == ([60], [2000])


def test_units_under_only_some_columns_are_refused(case_of):
    with pytest.raises(InputError, match="not one for each column"):
        rows(case_of("time conc other|(g/L) (mg/L)|1 2 3"))


def test_percentages_in_a_workbook_must_be_told_apart(tmp_path):
    pd.DataFrame({"time": [1, 2], "conc (%)": [0.2, 0.3]}).to_excel(tmp_path / "a.xlsx", index=False)
    source = SOURCE | {"file": tmp_path / "a.xlsx"}
    with pytest.raises(InputError, match="shows as 20%"):
        rows(column(units={"base": BASE}, observations=[source]))
    stated = column(units={"base": BASE}, observations=[source | {"column_units": {"conc": "1"}}])
    assert rows(stated).measured.tolist() == [0.2, 0.3]
