import pytest
from support import column

from thermo_fd import InputError
from thermo_fd.model.timing.timegrid import TimeGrid, count_steps


def test_graded_steps_count_towards_the_limit():
    with pytest.raises(InputError, match="time.step and time.grading: 34,999,9.. steps is above the limit"):
        column(time__step=1e-6, time__grading=30)
    case = column(time__grading=30)
    assert count_steps(case) == TimeGrid.of(case).steps > 1000
