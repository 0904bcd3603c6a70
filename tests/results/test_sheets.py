import csv
import re

import numpy as np
import pandas as pd
import pytest
from support import ROOT, changed, linear_case

import thermo_fd
from thermo_fd.report.digest import digest

UNITS = {"t": "h", "x": "cm", "u": "mg/L", "effluent": "mg/L", "A1": "1/h"}
SWEEP = {"uncertain": {"speed": {"distribution": "uniform", "min": 4.5, "max": 5.5}}, "uq__error_bound": False}


def column(**tables):
    return changed(thermo_fd.example("column"), units=UNITS, labels={"A1": "attachment"}, **tables)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folders = {name: tmp_path_factory.mktemp(name) for name in ("run", "sensitivity", "estimate", "uq")}
    return {name: (getattr(thermo_fd, name)(column(**SWEEP), out), out) for name, out in folders.items()}


@pytest.mark.parametrize("command", ["run", "sensitivity", "estimate", "uq"])
def test_each_table_is_a_file_and_a_frame_with_numbers_as_numbers(results, command):
    result, folder = results[command]
    tables = thermo_fd.load_result(folder).tables()
    assert {path.stem for path in folder.glob("*.csv")} == set(tables) and len(tables) > len(digest(result)[1])
    for name, frame in tables.items():
        stored = pd.read_csv(folder / f"{name}.csv")
        assert list(stored) == list(frame) and len(stored) == len(frame) > 0
        for title in frame.select_dtypes("number"):
            np.testing.assert_allclose(stored[title], frame[title], rtol=1e-11)
        texts = [cell for cell in frame.select_dtypes(exclude="number").to_numpy().ravel() if isinstance(cell, str)]
        assert not [text for text in texts if "±" in text or re.match(r"-?[\d.]+($|[ %e])", text)], name


def test_a_runs_tables_have_all_the_digits_and_the_units(results):
    result, _ = results["run"]
    row = result.tables()["quantities"].set_index("quantity").loc["effluent"]
    assert (row["value"], row["unit"]) == (result["quantities"]["effluent"], "mg/L")
    assert row["error"] == result["quantity_errors"]["effluent"]["value"]
    profiles = result.tables()["profiles"]
    np.testing.assert_array_equal(profiles["u1 (mg/L)"], result.arrays["u"][0])
    np.testing.assert_array_equal(profiles["x (cm)"], result.arrays["points"][:, 0])


def test_a_fits_tables_have_its_intervals_and_bands(results):
    result, _ = results["estimate"]
    row, found = result.tables()["estimates"].set_index("parameter").loc["A1"], result["estimates"]["A1"]
    assert (row["value"], row["std"], row["unit"]) == (found["value"], found["std"], "1/h")
    assert [row["95% interval lower"], row["95% interval upper"]] == found["interval"]
    bands = result.tables()["bands"]
    np.testing.assert_array_equal(bands[["reading lower", "reading upper"]].T, result.arrays["data0_band"])
    assert set(bands["unit"]) == {"mg/L"} and "y" not in bands


def test_a_sweeps_tables_have_its_statistics_and_bands(results):
    result, _ = results["uq"]
    row, found = result.tables()["statistics"].set_index("output").loc["retained"], result["statistics"]["retained"]
    assert (row["mean"], row["std"], row["95%"]) == (found["mean"], found["std"], found["quantiles"]["0.95"])
    np.testing.assert_array_equal(result.tables()["bands"]["effluent 5% (mg/L)"], result.arrays["bands"][0, :, 0])


def test_a_users_own_file_is_never_written_over(tmp_path):
    (tmp_path / "quantities.csv").write_text("mine")
    for _ in range(2):
        result = thermo_fd.run(linear_case(), tmp_path, overwrite=True)
        assert (tmp_path / "quantities.csv").read_text() == "mine" and (tmp_path / "series.csv").exists()
        assert [doubt.key for doubt in result.doubts if doubt.kind == "files"] == ["quantities.csv"]


def test_no_name_becomes_a_formula_or_a_path(tmp_path):
    solutes = {name: {"initial": 1, "D": 1} for name in ("a", "b")}
    labels = {"a": "../=塩", "b": "../=糖"}
    thermo_fd.run(linear_case(quantities={"=1+1": {"integral": "u1"}}, solutes=solutes, labels=labels), tmp_path)
    with (tmp_path / "quantities.csv").open(newline="") as stream:
        assert list(csv.reader(stream))[1][0] == "'=1+1"
    assert len(list(tmp_path.glob("mass_balance_of*.csv"))) == 2


@pytest.mark.parametrize("summary", sorted((ROOT / "tests" / "released").glob("*/*/summary.json")))
def test_a_released_result_has_tables_too(summary):
    assert all(len(frame) for frame in thermo_fd.load_result(summary.parent).tables().values())
