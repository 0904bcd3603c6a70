"""Tables as laboratories keep them. All the data here are synthetic."""

import datetime

import numpy as np
import openpyxl
import pytest
from support import changed, column, said

import thermo_fd
from thermo_fd import InputError
from thermo_fd.io.data.observations import read_experiments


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
