"""Experiments from the rows of a table, and tables that are not whole files."""

import datetime
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
from campaigns import campaign, table
from support import FAULTS, column, fault, said

import thermo_fd
from thermo_fd import InputError
from thermo_fd.inputs.data import formats
from thermo_fd.inputs.data.observations import read_experiments

pytestmark = pytest.mark.filterwarnings("ignore::thermo_fd.ResultWarning")
ODD = ["1.10", "1.1", "2024-06-05", "fine sand [2]", 'the "old" one', "砂 A", "none", "Na", "$x$", "a.b"]


@pytest.fixture
def csv(tmp_path):
    def write(text, name="runs.csv"):
        (tmp_path / name).write_text(text.replace("|", "\n"), "utf-8")
        return str(tmp_path / name)

    return write


def read(case):
    return {data[0].source.experiment: (own, data) for own, data in read_experiments(case)}


def speeds(case):
    return {name: own.parameters["speed"] for name, (own, _) in read(case).items()}


def with_more(case, **source):
    first = {key: value for key, value in case.written["observations"][0].items() if key not in ("set", "file")}
    second = {key: value for key, value in (first | source).items() if value is not None}
    return thermo_fd.load_case(case, {"observations": [*case.written["observations"], second]})


@pytest.mark.parametrize("form", ["csv", "xlsx", "frame", "indexed", "dict"])
def test_each_value_names_an_experiment_with_its_own_rows(form, tmp_path):
    frame = pd.DataFrame(table(ODD, rows=3)).sample(frac=1, random_state=0)
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    given = {"frame": frame, "indexed": frame.set_index(["run", "t"]), "dict": dict(frame.items())}
    found = read(campaign(given.get(form, str(tmp_path / f"a.{form}"))))
    assert list(found) == list(frame["run"].unique())
    for name, rows in frame.sort_values("t").groupby("run"):
        own, (data,) = found[name]
        assert data.measured == pytest.approx(rows["c"]) and own.parameters["speed"] == rows["flow"].iloc[0]


def test_tables_share_a_number_or_a_date_however_it_is_stored(csv, tmp_path):
    book, day = openpyxl.Workbook(), datetime.datetime(2024, 6, 5)
    for row in (["run", "t", "c"], [2, 1, 0.5], [day, 1, 0.6], [7, 1, 0.7]):
        book.active.append(row)
    book.save(tmp_path / "b.xlsx")
    case = campaign(csv("run,flow,t,c|2.0,3,2,0.1|2024-06-05,4,2,0.2"))
    case = with_more(case, file=str(tmp_path / "b.xlsx"))
    found = {name: [rows.measured[0] for rows in data] for name, (_, data) in read(case).items()}
    assert found == {"2.0": [0.1, 0.5], "2024-06-05": [0.2, 0.6], "7": [0.7]}
    assert said(thermo_fd.check(case), "Experiment 7", "no table sets its speed")


def test_runs_may_be_numbered_with_a_hash_or_begin_with_ones(csv):
    assert speeds(campaign(csv("run,flow,t,c|#1,3,2,0.1|#2,4,2,0.2"))) == {"#1": 3, "#2": 4}
    assert speeds(campaign(csv("run,flow,t,c|1,3,2,0.1|#2,4,2,0.2"))) == {"1": 3}
    assert len(read(campaign(csv("run,flow,t,c|A,1,1,1|A,1,2,0.5")))["A"][1][0].times) == 2


def test_several_columns_name_an_experiment_together(csv):
    case = campaign(csv("run,rep,flow,t,c|A,1,3,2,0.1|A,2,4,2,0.2"), {"by": ["run", "rep"]})
    assert speeds(case) == {"A 1": 3, "A 2": 4}


def test_the_decimal_mark_is_that_of_the_whole_file_and_not_of_the_names(csv):
    found = read(campaign(csv("run\tflow\tt\tc|1.1\t3\t2\t1,250|1.2\t4\t2,5\t0,2")))
    assert [data[0].measured[0] for _, data in found.values()] == [1.25, 0.2]


def test_a_filter_leaves_out_runs_and_each_run_has_its_own_clock(csv):
    text = "run,flow,t,c|A,3,23:30,0.1|A,3,00:30,0.2|bad,?,x,y|B,4,14:00,0.1|B,4,14:30,0.2|B,4,17:00,0.3|bad,1,9:00,1"
    case = campaign(csv(text), {"time_unit": "h", "where": 'run != "bad"'})
    assert {name: data[0].times.tolist() for name, (_, data) in read(case).items()} == {"A": [0, 1], "B": [0, 0.5, 3]}
    assert not said(thermo_fd.check(case), "no row has")


def test_a_frame_may_hold_dates_durations_and_gaps():
    elapsed = pd.to_timedelta([0, 30, 60, 0, 90], "min")
    start = pd.to_datetime(["2024-06-05 09:00"] * 3 + ["2024-06-07 23:00"] * 2)
    frame = pd.DataFrame({"run": pd.Categorical([1, 1, 1, 2, 2]), "flow": 3, "t": start + elapsed, "since": elapsed})
    frame["c"] = pd.array([0.1, None, 0.3, 0.4, 0.5], dtype="Float32")
    arrays = {name: frame[name].to_numpy() for name in frame}
    for data, time in ((frame, "t"), (frame, "since"), (arrays, "t"), (arrays, "since")):
        found = read(campaign(data, {"time": time, "time_unit": "h"}))
        assert {name: rows[0].times.tolist() for name, (_, rows) in found.items()} == {"1": [0, 1], "2": [0, 1.5]}


def test_a_frame_is_copied_and_a_summary_holds_only_its_digest():
    frame = pd.DataFrame(table("ab"))
    case = campaign(frame)
    frame["c"] = 7.0
    assert read(pickle.loads(pickle.dumps(case)))["a"][1][0].measured.max() < 1
    stored = [str(thermo_fd.check(own)["case"]["observations"][0]["data"]) for own in (case, campaign(frame))]
    assert stored[0] != stored[1] and "40 rows" in stored[0] and len(stored[0]) < 80


def test_a_run_takes_its_own_tables_and_its_own_feed(csv):
    feed = {"file": csv("run,t,c0|B,0,2|A,0,1|A,1,0|B,3,0", "feed.csv"), "by": "run", "x": "t", "y": "c0"}
    tables = {"experiments": {"B": {"medium": {"porosity": 0.3}}, "Z": {"time": {"end": 1}}}, "curves": {"feed": feed}}
    case = campaign(csv("run,flow,t,c|A,3,2,0.1|B,4,2,0.2"), **tables, boundary__left__u={"inflow": "feed(t)"})
    found = {
        name: (own.parameters["porosity"], own.parameters["speed"], own.vocabulary.curves["feed"].knots[1])
        for name, (own, _) in read(case).items()
    }
    assert found == {"A": (0.4, 3, 1), "B": (0.3, 4, 3)}
    assert [warning for warning in thermo_fd.check(case).warnings if "ignored" in warning and "Z" not in warning] == []
    assert said(thermo_fd.check(case), "experiments.Z is ignored")


def test_a_condition_may_shape_the_mesh_and_the_run_or_be_a_coefficient(csv):
    file = csv("run,L,n,t,c|A,5,0.3,2,0.1|A,,,3,0.2|B,20,0.5,30,0.2")
    source = {"set": {"length": "L", "porosity": "n", "B1": "n / 10"}, "at": ["length"]}
    case = campaign(file, source, parameters__length=10, mesh__size=["length"], time__end="4 * length * porosity")
    found = [
        (own.mesh.points.max(), own.time.end, own.parameters["B1"], *data[0].points[:, 0])
        for own, data in read(case).values()
    ]
    assert found == [pytest.approx((5, 6, 0.03, 5, 5)), pytest.approx((20, 40, 0.05, 20))]


@pytest.mark.parametrize(
    ("rows", "source", "message"),
    [
        ("A,3,1,0|A,4,2,0", {}, r"line 3: observations.0.set.speed is 4 here, but 3 on line 2.*experiment A"),
        ("A,3,1,0|B,,2,0", {}, r"set.speed: no row has a value.*experiment B"),
        ("A,fast,1,0", {}, r"line 2, column flow: 'fast' is not a number"),
        ("A,3,1,0", {"set": {"sped": "flow"}}, r"set: 'sped' is not a parameter. Did you mean 'speed'"),
        ("A,3,1,0", {"set": {"R": "flow"}}, r"set.R: it is estimated for all"),
        ("A,3,1,0", {"set": {"speed": "speed"}}, r"has no column 'speed'"),
        ("A,3,1,0", {"set": {"porosity": "flow"}}, r"porosity cannot exceed 1.*experiment A"),
        ("A,30,1,0", {"set": {"A1": "flow"}}, r"A1: the start.*30.*experiment A"),
        ("A,3,1,0", {"by": "rnu"}, r"no header has the column 'rnu'"),
        ("A,3,1,0|,3,2,0|,3,3,0", {}, r"line 3: most rows have no run"),
        ("A,3,1,0|B,3,9,0", {}, r"line 3: the time 9.0 is past the end.*experiment B"),
        ("A,3,1,0", {"where": "t > 5"}, r"leaves no row"),
        ("A,3,1,0", {"by": None}, r"A1.each: there are no experiments"),
        ("A,3,1,0", {"experiment": "A"}, r"`by` names the experiments"),
        ("A,3,1,0", {"by": None, "lines": [5, 9]}, r"nothing from line 5"),
        ("A,3,1,0", {"lines": 2}, r"lines: expected the first line and the last"),
        ("A,3,1,0", {"data": {"t": [1]}}, r"file: it is for a file"),
        ("", {"file": None, "data": {"t": [1, 2], "c": [1]}}, r"'c' has 1 rows, and 't' has 2"),
        ("", {"file": None, "data": {"time": [1], "c": [1]}}, r"observations.0.data: it has no column"),
        ("", {"file": None, "data": "runs.csv"}, r"expected a DataFrame or a dict of arrays"),
    ],
)
def test_what_is_wrong_is_named(rows, source, message, csv):
    with pytest.raises(InputError, match=message):
        read(campaign(csv(f"run,flow,t,c|{rows}"), source))


def test_two_sources_of_a_condition_must_agree(csv):
    case = campaign(csv("run,flow,t,c|A,3,1,0"))
    with pytest.raises(InputError, match=r"observations.1.set.speed: it is 4, but observations.0.set.speed gives 3"):
        read(with_more(case, file=csv("run,flow,t,c|A,4,1,0", "b.csv"), set={"speed": "flow"}))
    with pytest.raises(InputError, match=r"it is 3, but its \[experiments\] table gives 2"):
        read(thermo_fd.load_case(case, {"experiments.A.parameters.speed": 2}))


def test_what_is_left_out_is_said_once_with_its_experiment(csv):
    result = thermo_fd.check(campaign(csv("run,flow,t,c|A,3,1,0|A,3,2,|a,3,1,0|C,3,1,NA|,3,1,0|B,3,1,0")))
    assert list(result["experiments"]) == ["A", "a", "B"]
    for words in ("Experiment A: runs.csv: left out 1 row with a missing", "left out C", "with no run", "'A' and 'a'"):
        assert sum(words in warning for warning in result.warnings) == 1


@pytest.mark.parametrize(("lines", "time", "measured"), [([10, 50], "HO(N)", "FOS"), ([11, 50], "column1", "column2")])
def test_a_block_of_another_programs_file_is_read_by_its_lines(lines, time, measured):
    source = {"file": str(FAULTS / "blocks.in"), "time": time, "measured": measured, "value": "u1", "at": [10]}
    ((_, (data,)),) = read_experiments(column(observations=[source | {"lines": lines}]))
    assert [data.times, data.measured] == pytest.approx(np.loadtxt(source["file"], skiprows=10, max_rows=40).T[:2])
    assert not data.remarks


def test_a_file_is_split_once_for_all_its_tables_and_afresh_for_the_next_command(monkeypatch, csv):
    split, commas = formats._split, []
    monkeypatch.setattr(formats, "_split", lambda line, mark: commas.append(mark == ",") or split(line, mark))
    assert len(read_experiments(fault("batch"))) == 12
    assert 480 < sum(commas) < 480 + 3 * 12
    case = campaign(csv("run,flow,t,c|A,3,1,0"))
    assert speeds(case) == {"A": 3}
    csv("run,flow,t,c|A,4,1,0")
    assert speeds(case) == {"A": 4}


def names_in(file, **keys):
    source = {"file": file, "by": "run", "time": "t", "measured": "c", "value": "u1", "at": [10]} | keys
    return list(read(thermo_fd.load_case(thermo_fd.example("column"), {"observations": [source]})))


def test_a_hash_names_a_run_among_words_and_is_a_comment_among_numbers(csv):
    assert names_in(csv("run,t,c|blank,1,0.1|#1,1,0.2|#2,1,0.3|#blank,2,0.4")) == ["blank", "#1", "#2"]
    assert names_in(csv("run,t,c|1,1,0.1|#2,1,0.2|3,1,0.3")) == ["1", "3"]


def test_a_filter_tells_apart_the_runs_that_by_does(csv):
    file = csv("run,t,c|Ab,1,0.1|AB,1,0.2|c,1,0.3")
    assert names_in(file, where='run != "AB"') == ["Ab", "c"]
    assert names_in(file, where='run != "C"') == ["Ab", "AB"]


def test_two_runs_do_not_merge_into_one_joined_name(csv):
    with pytest.raises(InputError, match="line 3.*both give the name 'fine sand 1'"):
        names_in(csv("sand,run,t,c|fine sand,1,1,0.1|fine,sand 1,1,0.2"), by=["sand", "run"])


def checked(**source):
    source = {"by": "run", "time": "t", "measured": "c", "value": "u1", "at": [10]} | source
    return thermo_fd.check(column(observations=[source]))


def test_a_repeat_among_runs_numbered_with_a_hash_is_kept(csv):
    result = checked(file=csv("run,t,c|#1,1,0.1|# pump changed, 3 min|#7,1,0.2|#7b,1,0.3|# 8,1,0.4"))
    assert list(result["experiments"]) == ["#1", "#7", "#7b", "# 8"] and not said(result, "left out")
    assert names_in(csv("run,t,c|%a,1,0.1|%b,1,0.2")) == ["%a", "%b"]


@pytest.mark.parametrize("form", ["csv", "xlsx"])
@pytest.mark.parametrize("label", ["#B", "# 2", "%5 clay", "!redo", "#8", "//x"])
def test_a_row_that_is_taken_for_a_comment_is_reported(label, form, tmp_path):
    frame = pd.DataFrame({"run": ["1", label, "3"], "t": [1, 1, 1], "c": [0.1, 0.2, 0.3]})
    getattr(frame, "to_csv" if form == "csv" else "to_excel")(file := tmp_path / f"a.{form}", index=False)
    result = checked(file=file)
    assert list(result["experiments"]) == ["1", "3"] and said(result, "1 row marked as a comment (line 3)")


@pytest.mark.parametrize("text", ["t,c|1,0.1|#2,0.2|3,0.3", "t c|1 0.1|# 2 0.2|3 0.3", "t;c|1;0,1|% 2;0,2|3;0,3"])
def test_a_reading_that_is_commented_out_is_reported_and_a_remark_is_not(text, csv):
    source = {"file": csv(f"{text}|# flow, 2|# run 2"), "time": "t", "measured": "c", "value": "u1", "at": [10]}
    assert said(thermo_fd.check(column(observations=[source])), "1 row marked as a comment (line 3)")


def test_the_first_label_of_a_file_with_no_header_may_have_a_hash(csv):
    by_position = {"by": "column1", "time": "column2", "measured": "column3"}
    assert names_in(csv("#1,1,0.1|#2,1,0.2|blank,1,0"), **by_position) == ["#1", "#2", "blank"]


@pytest.mark.parametrize(
    ("runs", "names"),
    [
        (pd.Series([2026122412000001, 2026122412000002]), ["2026122412000001", "2026122412000002"]),
        (pd.Series([2026122412000001.0, 2026122412000002.0]), ["2026122412000001", "2026122412000002"]),
        (np.array([2**60, 2**60 + 1]), [str(2**60), str(2**60 + 1)]),
        (pd.Series([2**60, 2**60 + 1], dtype="Int64"), [str(2**60), str(2**60 + 1)]),
        (pd.Series([0.1, 0.2], dtype="Float32"), ["0.1", "0.2"]),
        (pd.Series([0.1, 0.2], dtype="float32").astype("category"), ["0.1", "0.2"]),
        ([np.float32(0.1), np.float16(0.2)], ["0.1", "0.2"]),
    ],
)
def test_a_label_in_a_frame_keeps_its_digits(runs, names):
    assert list(checked(data={"run": runs, "t": [1, 2], "c": [0.6, 0.4]})["experiments"]) == names


def test_a_list_of_numpy_durations_is_read_as_an_array_is():
    data = {"run": ["a", "a"], "flow": [3, 3], "t": [np.timedelta64(90, "m"), np.timedelta64(2, "h")], "c": [0.6, 0.4]}
    case = thermo_fd.load_case(campaign(data), {"observations.0.time_unit": "h"})
    assert read(case)["a"][1][0].times.tolist() == [1.5, 2]


def test_two_spellings_of_a_fraction_in_two_tables_are_joined_with_a_warning(csv):
    case = with_more(campaign(csv("run,flow,t,c|1.1,3,2,0.1|2.0,3,2,0.1")), file=csv("run,t,c|1.10,1,0|2,1,0", "b.csv"))
    assert len(said(result := thermo_fd.check(case), "was taken for")) == len(said(result, "'1.10'", "'1.1'")) > 0


def test_without_comments_every_mark_is_part_of_a_label(csv):
    assert names_in(csv("run,t,c|1,1,0.1|#2,1,0.2|%5 clay,1,0.3|# a remark"), comments=False) == ["1", "#2", "%5 clay"]
