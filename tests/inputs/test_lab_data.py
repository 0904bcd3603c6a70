"""Tables as laboratories keep them. All the data here are synthetic."""

import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH
from support import changed, column, fault, said

import thermo_fd
from thermo_fd import InputError
from thermo_fd.inputs.data.observations import read_experiments


def read(folder, content, **keys):
    path = folder / ("data.csv" if isinstance(content, str) else "data.xlsx")
    if isinstance(content, str):
        path.write_text(content)
    else:
        book = openpyxl.Workbook()
        for row in content:
            book.active.append(row)
        book.save(path)
    source = {"file": path, "time": "t", "measured": "c", "value": "u1", "at": [10], **keys}
    ((_, (data,)),) = read_experiments(column(observations=[source], time__end=100))
    return data


@pytest.mark.parametrize(
    ("content", "keys", "remark"),
    [
        (
            "id,t,c\n1,1,0.1\n2,2,0.2\n3,3,0.3\nMean,2,0.2\nSD,1,0.1\n",
            {},
            "statistic of the rows above, such as their mean (line 5, 6)",
        ),
        ("id,t,c\nA,1,0.1\nB,2,0.2\nC,3,0.3\n\nAverage,2,0.2\nStd. dev.,1,0.1\n", {}, "(line 6, 7)"),
        ("t,c\n1,0.1\n2,0.2\n3,0.3\nMittelwert,0.2\n", {}, "(line 5)"),
        ("t,unit,c\n1,min,0.1\n2,min,0.2\n3,min,0.3\n", {}, None),
        ("t,c\n1,0.1\n2,0.2\nt,c\n3,0.3\n", {}, "header comes again (line 4)"),
        ("t,254,280\n1,0.1,9\n2,0.2,9\n3,0.3,9\n", {"measured": "254"}, None),
        ([["t", 2.54, 254], [1, 9, 0.1], [2, 9, 0.2], [3, 9, 0.3]], {"measured": "254"}, None),
        ("#,t,c\n7,1,0.1\n8,2,0.2\n9,3,0.3\n", {}, None),
        ("# t c\n1 0.1\n2 0.2\n3 0.3\n", {}, None),
        ("setting = 1\n" * 400 + "t,c\n1,0.1\n2,0.2\n3,0.3\n", {}, None),
        ([["t", "c"], [1, 0.1, None, "pump changed"], [2, 0.2], [3, 0.3], [None, None, None, "end"]], {}, None),
        ("1 0.1\n2 0.2\n3 0.3\n", {"time": "column1", "measured": "column2"}, None),
        ("Run 7\nZeit;K\n1;0,1\n2;0,2\n3;0,3\n", {"time": "column1", "measured": "column2"}, None),
        ("t,c\n-2,0\n-1,0\n1,0.1\n2,0.2\n3,0.3\n", {"residual": "log"}, "before t = 0, as a baseline (line 2, 3)"),
        ("t,c,ok\n1,0.1,1\n2,0.2,1\n2.5,bubble,0\n3,0.3,1\n500,0,0\n", {"where": "ok"}, None),
        ("t,c,port\n1,0.1,A\n1,5,B\n2,0.2,A\n3,0.3,a\n4,0.4,A\n", {"where": 'port == "A" and 0 < t <= 3'}, None),
        ("t,a,b\n1,0.1,\n2,,0.2\n3,0.3,\n", {"measured": ["a", "b"]}, "missing cell"),
    ],
)
def test_a_messy_table_gives_the_clean_rows_and_says_what_it_left_out(tmp_path, content, keys, remark):
    data = read(tmp_path, content, **keys)
    assert (data.times.tolist(), data.measured.tolist()) == ([1, 2, 3], [0.1, 0.2, 0.3])
    assert [remark in said for said in data.remarks] == ([True] if remark else [])


def hours(*values):
    return [datetime.timedelta(hours=value) for value in values]


@pytest.mark.parametrize(
    ("cells", "keys", "expected"),
    [
        (["0:30:00", "1:00:00", "26:30:00"], {}, [0.5, 1, 26.5]),
        (["90 min", "2h15m", "1 day, 2:00:00"], {}, [1.5, 2.25, 26]),
        (["22:30", "23:45", "00:15", "02:30"], {}, [0, 1.25, 1.75, 4]),
        (["11:30 PM", "12:30 AM", "1:00 AM"], {"time_origin": "23:00"}, [0.5, 1.5, 2]),
        (["00:15", "01:15"], {"time_origin": "23:45"}, [0.5, 1.5]),
        (["2024-02-28 23:00", "2024-03-01T01:30:00"], {}, [0, 26.5]),
        (["28/02/2024 23:00", "01/03/2024 01:30"], {"time_origin": "2024-02-28 22:00"}, [1, 27.5]),
        (["01.03.2024 10:00", "02.03.2024 10:00"], {"date_order": "dmy"}, [0, 24]),
        (["5 Mar 2024 10:00", "Mar 6, 2024 11:00"], {}, [0, 25]),
        (["2024-03-31 01:30+01:00", "2024-03-31 03:30+02:00"], {}, [0, 1]),
        (hours(6, 30), {}, [6, 30]),
        ([datetime.time(23, 30), datetime.time(0, 30)], {}, [0, 1]),
        ([datetime.datetime(2024, 3, 1, 23), datetime.datetime(2024, 3, 2, 1)], {}, [0, 2]),
    ],
)
def test_durations_clock_times_and_dates(tmp_path, cells, keys, expected):
    rows = [["t", "c"], *([cell, k / 10] for k, cell in enumerate(cells))]
    content = "".join(f'"{t}",{c}\n' for t, c in rows) if isinstance(cells[0], str) else rows
    assert read(tmp_path, content, time_unit="h", **keys).times == pytest.approx(expected)


def test_dates_and_clocks_in_columns_of_their_own(tmp_path):
    content = "day,from,to,c\n2024-03-01,23:00,23:50,0.1\n2024-03-01,23:50,00:20,0.2\n2024-03-02,00:20,01:00,0.3\n"
    assert read(tmp_path, content, time="day + from", time_unit="min").times == pytest.approx([0, 50, 80])
    assert read(
        tmp_path, content.replace("01:00", "00:30"), time="from", until="to", time_unit="min"
    ).until == pytest.approx([50, 80, 90])


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("t,c\n01/03/2024 10:00,1\n02/03/2024 10:00,1\n", {"time_unit": "h"}, "line 2.*ambiguous.*date_order"),
        ("t,c\n13/03/2024,1\n03/14/2024,1\n", {"time_unit": "d"}, "line 3.*not a date"),
        ("t,c\n10:00,1\n11:00,1\n", {}, "line 2.*time_unit"),
        ("t,c\n17:00,1\n09:00,1\n", {"time_unit": "h"}, "line 3.*goes back"),
        ([["t", "c"], [1, "=0.1*2"], [2, "=0.1*3"]], {}, "line 2.*formula with no stored value"),
        ("t,c\n1,0.1\n", {"measured": "254"}, "no header has the column '254'"),
        ("t,c\n1,0.1\n", {"where": "t > 5"}, "where: it leaves no row"),
        ("t,c\n1,0.1\n", {"until": "t - 1"}, "line 2.*until"),
    ],
)
def test_what_cannot_be_read_names_its_line_and_cause(tmp_path, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, **keys)


def test_fractions_and_slices_are_fitted_as_means(tmp_path):
    medium = {"medium": {"dispersivity": 0.1}, "model__D": 0, "mesh__cells": [200], "time__step": 0.01, "time__end": 6}
    case = column(
        **medium, estimate={"parameters": {"dispersivity": {"min": 0.03}, "A1": {"min": 0.01}}, "refine": False}
    )
    truth = thermo_fd.run(changed(case, mesh__refine=1, time__step=0.002)).arrays
    fractions = [truth["series"][500 * k : 500 * k + 501, 0] for k in range(6)]
    slices = [truth["v"][0, 80 * k : 80 * k + 81] for k in range(5)]
    for name, parts, width in (("fractions", fractions, 1), ("slices", slices, 2)):
        rows = (f"{k * width},{np.trapezoid(part) / (len(part) - 1)}\n" for k, part in enumerate(parts))
        (tmp_path / f"{name}.csv").write_text("a,c\n" + "".join(rows))
    sources = [
        {"file": tmp_path / "fractions.csv", "time": "a", "until": "a + 1", "value": "u1", "at": [10]},
        {"file": tmp_path / "slices.csv", "time": 6, "value": "v1", "at": ["a"], "to": ["a + 2"]},
    ]
    start = {
        "observations": [source | {"measured": "c"} for source in sources],
        "model__A": 0.3,
        "medium__dispersivity": 0.3,
    }
    result = thermo_fd.estimate(changed(case, **start), tmp_path / "fit")
    assert [found["value"] for found in result["estimates"].values()] == pytest.approx([0.1, 0.2], rel=0.01)
    assert not said(result, "converge")


def spans(*pairs):
    return "t,to,c\n" + "".join(f"{start},{stop},{k}\n" for k, (start, stop) in enumerate(pairs))


@pytest.mark.parametrize(
    ("pairs", "keys", "times", "until"),
    [
        ([("23:30", "00:00"), ("00:00", "00:30"), ("00:30", "01:00")], {}, [0, 0.5, 1], [0.5, 1, 1.5]),
        ([("2024-06-05 09:00", "09:30"), ("2024-06-05 23:45", "00:15")], {}, [0, 14.75], [0.5, 15.25]),
        ([("2024-06-05 09:00+02:00", "2024-06-05 09:30")], {}, [0], [0.5]),
        ([("2024-06-05 09:00+02:00", "2024-06-05 07:30Z")], {}, [0], [0.5]),
        ([("0:30", "1:00"), ("1:00", "1:30")], {"time_origin": "0:30"}, [0, 0.5], [0.5, 1]),
        ([("30 min", "1:00"), ("1 h", "26:00")], {"time_origin": "30 min"}, [0, 0.5], [0.5, 25.5]),
        ([("0:30", "0:15"), ("1:00", "2:00")], {"time_origin": "0:30", "until": "t + to"}, [0, 0.5], [0.25, 2.5]),
        ([("09:00", "1:00"), ("10:00", "2:00")], {"until": "to + t"}, [0, 1], [1, 3]),
        (
            [("09:00", "1:00"), ("11:00", "2:00")],
            {"time": "t - to", "until": "t", "time_origin": "8:00"},
            [0, 1],
            [1, 3],
        ),
        ([("23:00", "00:00"), ("00:00", "02:00")], {"time": "(t + to) / 2"}, [0.5, 2], [1, 3]),
        ([("09:00", "90 min"), ("10:30", "2 h")], {}, [0, 1.5], [1.5, 2]),
    ],
)
def test_until_is_on_the_clock_of_time(tmp_path, pairs, keys, times, until):
    data = read(tmp_path, spans(*pairs), **{"until": "to", "time_unit": "h", **keys})
    assert (data.times, data.until) == (pytest.approx(times), pytest.approx(until))


@pytest.mark.parametrize(
    ("cells", "origin", "expected"),
    [
        (["2024-06-05 09:30-05:00"], "2024-06-05 09:00", [0.5]),
        (["2024-06-05 09:30-05:00"], "09:00", [0.5]),
        (["2024-06-05 09:30-05:00"], "2024-06-05 14:00Z", [0.5]),
        (["2024-06-05 09:30"], "2024-06-05 09:00+09:00", [0.5]),
        (["2024-03-30 12:00+01:00", "2024-03-31 12:00+02:00"], "2024-03-31 11:00", [1]),
        (["2024-06-05 11:00", "2024-06-05 10:00", "2024-06-05 09:00"], None, [0, 1, 2]),
    ],
)
def test_a_time_with_no_zone_has_that_of_the_others(tmp_path, cells, origin, expected):
    keys = {"time_origin": origin} if origin else {}
    data = read(tmp_path, "t,c\n" + "".join(f"{cell},1\n" for cell in cells), time_unit="h", **keys)
    assert data.times == pytest.approx(expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (spans(("2024-06-05 09:00Z", "09:30"), ("2024-06-05 10:00", "10:30")), "line 3.*some have none"),
        (spans(("10 min", "2024-06-05 09:30")), "until: column to has dates"),
        (spans((0, "09:30"), (0, "10:00")), "until: column to was read as clocks.*time_origin"),
    ],
)
def test_times_that_have_no_common_scale_are_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, until="to", time_unit="h")


def read_book(folder, book, **keys):
    book.save(folder / "book.xlsx")
    return read(folder, "", file=folder / "book.xlsx", **keys)


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
@pytest.mark.parametrize(
    ("shown", "days", "expected"),
    [
        ("h:mm", [0.75, 0.875, 1, 1.125], [0, 3, 6, 9]),
        ("h:mm", [0, 0.5, 1, 3.25], [0, 12, 24, 78]),
        ("[h]:mm", [0.25, 0.5, 0.75], [6, 12, 18]),
    ],
)
def test_a_spreadsheets_times_are_read_as_they_are_shown(tmp_path, epoch, shown, days, expected):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["t", "c"])
    for day in days:
        book.active.append([day, 1])
        book.active.cell(book.active.max_row, 1).number_format = shown
    data = read_book(tmp_path, book, time_unit="h")
    assert (data.times, data.remarks) == (pytest.approx(expected), ())


@pytest.mark.parametrize(
    ("cells", "reading"),
    [
        (["6:00:00", "12:00:00", "18:00:00", "24:00:00"], "clock times"),
        (["8:00", "16:00"], "clock times"),
        (["20:00", "22:00", "24:00"], "clock times"),
        (["0:30", "1:00"], "durations"),
        (["6:00:00", "12:00:00", "30:00:00"], None),
        (["09:00", "12:00", "16:30"], None),
        (["0:00", "12:00", "24:00"], None),
    ],
)
def test_times_that_could_be_of_either_kind_say_how_they_were_read(tmp_path, cells, reading):
    content = "t,c\n" + "".join(f"{cell},1\n" for cell in cells)
    remarks = read(tmp_path, content, time_unit="h").remarks
    assert [f"read as {reading}" in remark for remark in remarks] == [True] * bool(reading)
    assert not read(tmp_path, content, time_unit="h", time_origin="0:00").remarks


@pytest.mark.parametrize(
    ("stored", "asks", "refused"), [((0, 0), True, True), ((0, 0.5), True, False), ((0, 0), False, False)]
)
def test_the_zeros_of_formulas_that_were_never_calculated_are_refused(tmp_path, stored, asks, refused):
    book = openpyxl.Workbook()
    for row in (["t", "c"], [1, "=A2-1"], [2, "=A3/4"]):
        book.active.append(row)
    book.calculation.fullCalcOnLoad = asks or None
    book.save(tmp_path / "bare.xlsx")
    with zipfile.ZipFile(tmp_path / "bare.xlsx") as bare, zipfile.ZipFile(tmp_path / "book.xlsx", "w") as filled:
        values = iter(stored)
        for name in bare.namelist():
            filled.writestr(name, re.sub(rb"<v ?/>|<v></v>", lambda _: b"<v>%g</v>" % next(values), bare.read(name)))
    if refused:
        with pytest.raises(InputError, match="line 2.*formula with no stored value"):
            read(tmp_path, "", file=tmp_path / "book.xlsx")
    else:
        assert read(tmp_path, "", file=tmp_path / "book.xlsx").measured.tolist() == list(stored)


@pytest.mark.parametrize("name", ["N", "SE", "CV", "max", "Total"])
def test_a_run_may_have_the_name_of_a_statistic(tmp_path, name):
    runs = ["K", "L", "M", name, "O"]
    layouts = [[(run, t) for run in runs for t in (1, 2, 3)]]
    layouts += [[(run, t) for t in (1, 2, 3) for run in runs]] * (len(name) <= 3)
    for rows in layouts:
        data = read(tmp_path, "run,t,c\n" + "".join(f"{r},{t},0.{t}\n" for r, t in rows), where=f'run == "{name}"')
        assert (data.measured.tolist(), data.remarks) == ([0.1, 0.2, 0.3], ())


def test_a_lone_n_is_a_statistic_only_if_it_counts(tmp_path):
    assert len(read(tmp_path, "id,t,c\nL,1,0.1\nM,2,0.2\nN,3,0.3\n").times) == 3
    assert len(read(tmp_path, "id,t,c\nL,1,0.1\nM,2,0.2\nN,2,2\n").times) == 2
    groups = "".join(f"a,{t},0.1\nb,{t},0.3\nc,{t},0.2\nd,{t},0.2\nMean,{t},0.2\nSD,{t},0.1\n" for t in (1, 2))
    assert len(read(tmp_path, f"id,t,c\n{groups}").times) == 8


def test_the_run_named_n_is_kept():
    ((_, (data,)),) = read_experiments(fault("run_N"))
    assert (len(data.times), data.remarks) == (40, ())
