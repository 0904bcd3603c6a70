import re
from collections import Counter

import pytest
from support import ROOT, column, fault

import thermo_fd
from thermo_fd import InputError
from thermo_fd.model import limits
from thermo_fd.model.timing.timegrid import TimeGrid, count_steps


def test_graded_steps_count_towards_the_limit():
    with pytest.raises(InputError, match="time.step and time.grading: 34,999,9.. steps is above the limit"):
        column(time__step=1e-6, time__grading=30)
    case = column(time__grading=30)
    assert count_steps(case) == TimeGrid.of(case).steps > 1000


def test_the_table_of_limits_has_every_limit():
    rows = (ROOT / "docs" / "case-file.md").read_text().partition("## Limits")[2].split("|---|---|")[1].splitlines()
    cells = (cell.strip() for row in rows if row.startswith("|") for cell in row.split("|")[2].split(";"))
    stated = Counter(float(re.sub(",| MiB", "", cell)) * (2**20 if "MiB" in cell else 1) for cell in cells)
    assert stated == Counter(value for name, value in vars(limits).items() if name.isupper())


def test_too_many_wells_or_runs_are_refused():
    with pytest.raises(InputError, match="wells: 101 tables is above the limit of 100"):
        fault("runs/short_slug_in_a_well", wells={f"w{k}": {} for k in range(101)})
    data = {"run": range(5001), "t": [1] * 5001, "c": [0] * 5001}
    source = {"data": data, "by": "run", "time": "t", "measured": "c", "value": "u1", "at": [10]}
    with pytest.raises(InputError, match="observations.0.by: 5,001 experiments is above the limit of 5,000"):
        thermo_fd.check(column(observations=[source]))
