"""The files of an experiment share one clock. All the data here are synthetic."""

import pytest
from support import changed, column, fault, said

import thermo_fd
from thermo_fd import InputError
from thermo_fd.inputs.data.observations import read_experiments
from thermo_fd.results.stores import fingerprint

DAY, NEXT_WEEK = "2025-03-04 ", "2025-03-11 "
FED = {"boundary__left__u": {"inflow": "feed(t)"}}


def log(folder, name, day, *times, **keys):
    (folder / f"{name}.csv").write_text("when,c\n" + "".join(f"{day}{time},1\n" for time in times))
    return {"file": str(folder / f"{name}.csv"), "time_unit": "h", **keys}


def observed(*arguments, **keys):
    return log(*arguments, **keys) | {"time": "when", "measured": "c", "value": "u1", "at": [10]}


def curve(*arguments, **keys):
    return log(*arguments, **keys) | {"x": "when", "y": "c"}


def times_of(case):
    return [data.times.tolist() for _, files in read_experiments(case) for data in files]


def test_two_loggers_give_the_true_retardation():
    result = thermo_fd.estimate(fault("two_loggers"))
    assert result["estimates"]["R"]["value"] == pytest.approx(1.505, abs=0.01)
    assert not said(result, "t = 0")


@pytest.mark.parametrize(
    ("first", "second"),
    [((DAY, "09:00", "10:00"), (DAY, "08:00", "11:00")), (("", "00:30 AM", "01:30 AM"), ("", "23:30", "02:30"))],
)
def test_the_earliest_file_starts_the_clock_and_that_is_said(tmp_path, first, second):
    case = column(observations=[observed(tmp_path, "late", *first), observed(tmp_path, "early", *second)])
    assert times_of(case) == [[1, 2], [0, 3]]
    assert said(thermo_fd.check(case), "late.csv", "as in early.csv", "begins at t = 1", "time_origin")


@pytest.mark.parametrize(
    ("feed", "data", "expected", "doubted"),
    [
        ((DAY, "08:00", "12:00"), (DAY, "07:00", "09:00", "10:00"), [1, 2], False),
        ((DAY, "08:00", "12:00"), ("", "09:00", "10:00"), [1, 2], True),
        (("", "08:00", "12:00"), (DAY, "09:00", "10:00"), [1, 2], True),
        ((DAY, "08:00Z", "12:00Z"), (DAY, "10:00+01:00", "11:00+01:00"), [1, 2], False),
        ((DAY, "08:00+01:00", "12:00+01:00"), (DAY, "09:00", "10:00"), [1, 2], True),
        ((DAY, "08:00", "12:00"), (NEXT_WEEK, "09:00", "10:00"), [0, 1], True),
        ((DAY, "08:00", "12:00"), ("", "30 min", "1 h"), [0.5, 1], False),
    ],
)
def test_the_log_of_the_feed_starts_the_clock(tmp_path, feed, data, expected, doubted):
    case = column(curves={"feed": curve(tmp_path, "in", *feed)}, observations=[observed(tmp_path, "out", *data)], **FED)
    assert times_of(case) == [expected]
    assert bool(said(thermo_fd.check(case), "out.csv", "time_origin")) == doubted


def test_other_curves_follow_the_feed_unless_they_are_unused(tmp_path):
    curves = {"warmth": curve(tmp_path, "warmth", DAY, "06:00", "12:00")}
    curves |= {
        "feed": curve(tmp_path, "in", DAY, "08:00", "12:00"),
        "idle": curve(tmp_path, "idle", DAY, "05:00", "9:00"),
    }
    case = column(curves=curves, model__A="0.2 * warmth(t)", estimate={}, observations=[], **FED)
    assert [c.knots.tolist() for c in case.vocabulary.curves.values()] == [[-2, 4], [0, 4], [0, 4]]
    # Samples that were stored when each curve had its own first row are not those of this case.
    as_released = changed(case, curves__warmth__time_origin="06:00")
    assert (
        fingerprint(as_released) != fingerprint(case) == fingerprint(changed(case, curves__warmth__time_origin="8:00"))
    )


@pytest.mark.parametrize("origin", [f"{DAY}07:30", "07:30"])
def test_an_origin_that_one_file_states_holds_for_its_experiment_alone(tmp_path, origin):
    sources = [
        observed(tmp_path, "a", DAY, "09:00", "10:00", time_origin=origin, experiment="first"),
        observed(tmp_path, "b", DAY, "09:30", "10:00", experiment="first"),
        observed(tmp_path, "c", DAY, "09:00", "10:00"),
    ]
    feed = {"feed": curve(tmp_path, "in", DAY, "08:00", "12:00")}
    case = column(curves=feed, observations=sources, experiments={"first": {}}, **FED)
    assert times_of(case) == [[1.5, 2.5], [2, 2.5], [1, 2]]
    refined = [changed(own, mesh__refine=1) for own, _ in read_experiments(case)]
    assert [own.vocabulary.curves["feed"].knots[0] for own in refined] == [0.5, 0]


def test_each_experiment_has_its_own_clock(tmp_path):
    sources = [observed(tmp_path, "a", DAY, "09:00", "10:00"), observed(tmp_path, "b", DAY, "11:00", "12:00")]
    assert (
        times_of(column(observations=[sources[0], sources[1] | {"experiment": "b"}], experiments={"b": {}}))
        == [[0, 1]] * 2
    )
    with pytest.raises(InputError, match="past the end.*t = 0 is 2025-03-04 09:00:00, as in a.csv"):
        times_of(column(observations=sources, time__end=2.5))


def test_how_a_curve_was_read_is_said(tmp_path):
    feed = {"feed": curve(tmp_path, "in", "", "6:00", "12:00", "18:00")}
    assert said(thermo_fd.check(column(curves=feed, **FED)), "curves.feed.file", "read as clock times")
    first = column().written["observations"][0] | {"experiment": "own"}
    case = column(experiments={"own": {"curves": feed}}, observations=[first])
    assert said(thermo_fd.check(case), "curves.feed.file", "read as clock times")


@pytest.mark.parametrize("times", [("01:00", "00:00", "23:00", "22:00"), ("00:00", "23:30", "23:00")])
def test_newest_first_across_midnight_is_not_read_as_durations(tmp_path, times):
    with pytest.raises(InputError, match="clock goes back.*Sort the rows"):
        times_of(column(observations=[observed(tmp_path, "log", "", *times)], time__end=30))


@pytest.mark.parametrize(
    ("spans", "line"),
    [
        (["11:30,12:00", "12:00,12:30", "12:30,1:00"], 4),
        (["09:00,10:00", "10:00,09:55", "11:00,12:00"], 3),
        (["14:00,15:00", "15:00,14:55"], 3),
        (["16:00,17:00", "17:00,08:00"], None),
        (["23:00,23:45", "23:45,00:30"], None),
    ],
)
def test_a_fraction_that_ends_before_it_starts_is_doubted_unless_it_ran_overnight(tmp_path, spans, line):
    source = observed(tmp_path, "log", "", *spans, until="stop")
    (tmp_path / "log.csv").write_text("when,stop,c\n" + "".join(f"{span},1\n" for span in spans))
    result = thermo_fd.check(column(observations=[source], time__end=30))
    assert said(result, "next day", f"(line {line})") if line else not said(result, "next day")


def test_the_advice_for_a_file_that_starts_after_midnight_puts_it_on_the_shared_clock(tmp_path):
    first, second = (
        observed(tmp_path, "a", "", "23:00", "23:30", "00:30"),
        observed(tmp_path, "b", "", "00:15", "01:00"),
    )
    result = thermo_fd.check(column(observations=[first, second]))
    assert said(result, "b.csv", 'time_origin to "23:00:00"') and not said(result, "its first time")
    assert times_of(column(observations=[first, second | {"time_origin": "23:00:00"}])) == [[0, 0.5, 1.5], [1.25, 2]]


def test_a_date_that_a_space_splits_from_its_time_is_named_as_the_cause(tmp_path):
    case = column(observations=[observed(tmp_path, "log", "")])
    (tmp_path / "log.csv").write_text(text := "when c\n2026-06-05 09:00 0.1\n2026-06-05 10:00 0.2\n")
    with pytest.raises(InputError, match="line 2.*splits a date from its time"):
        times_of(case)
    (tmp_path / "log.csv").write_text(text.replace("05 ", "05T"))
    assert times_of(case) == [[0, 1]]
