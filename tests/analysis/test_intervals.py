"""Intervals from the profile of the misfit."""

import numpy as np
from support import box, changed, write_table

import thermo_fd


def test_a_profile_climbs_back_along_a_ridge_from_a_rate_near_zero(tmp_path):
    """With no release, only A1 + decay1 matters. So the data set no lower limit on either."""
    tables = {"mesh": box(50), "time": {"end": 4, "step": 0.025}, "quantities": {"c": {"value": "u1", "at": [1]}}}
    tables["model"] = {"species": 1, "velocity": [1], "D": 0.1, "A": 1e-5, "decay": 1.0}
    tables["boundary"] = {"left": {"u": {"inflow": "pulse(t, 0, 1)"}}, "right": {"u": "outflow"}}
    times, exact = np.arange(1, 17) / 4, thermo_fd.run(changed(tables, accuracy={"check": False})).arrays
    measured = exact["series"][10::10, 0] + np.random.default_rng(0).normal(0, 0.01, 16)
    file = write_table(tmp_path / "synthetic.csv", t=times, c=measured)
    tables["observations"] = [{"file": file, "time": "t", "measured": "c", "value": "u1", "at": [1]}]
    unknowns = {"A1": {"min": 1e-6, "max": 100}, "decay1": {"min": 1e-3, "max": 100}}
    found = thermo_fd.estimate(tables | {"estimate": {"parameters": unknowns, "refine": False}})["estimates"]
    assert found["A1"]["value"] < 1e-3
    assert found["A1"]["no_limit"] == found["decay1"]["no_limit"] == ["lower"]
    assert 0.95 < found["A1"]["interval"][1] < 1.2
