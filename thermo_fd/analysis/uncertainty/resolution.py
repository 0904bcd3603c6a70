"""What a sweep says about the mesh and the time step: the error at its extreme samples, and the plan."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from thermo_fd.analysis.bounds.converge import Calibration
from thermo_fd.analysis.bounds.planning import Parts, Plan, Planner
from thermo_fd.analysis.uncertainty.inputs import Inputs
from thermo_fd.model.settings.uq import PlanSettings
from thermo_fd.workbench import Values, Workbench

# An input counts as extreme at this share of a tail.
_EXTREME = 0.01
# Each point costs solves, so of many inputs only the first few are tried one by one.
_MOST_POINTS = 12


class Uncertain(Protocol):
    def medians(self) -> Values: ...

    def one_at_a_time(self, share: float) -> list[dict[str, Any]]: ...


class Found(Protocol):
    """What a sweep found, by polynomials or by sampling. Each spread has `samples` and `draws`."""

    @property
    def spreads(self) -> Mapping[str, Any]: ...

    @property
    def uncertain(self) -> Uncertain: ...

    @property
    def calibration(self) -> Calibration | None: ...

    def sample_at(self, name: str, level: float) -> int: ...

    def values_of(self, name: str, sample: int) -> Values: ...


def points_to_resolve(inputs: Uncertain) -> list[Values]:
    return [inputs.medians(), *inputs.one_at_a_time(_EXTREME)[:_MOST_POINTS]]


def values_at(inputs: Inputs, point: np.ndarray) -> Values:
    return inputs.fields.realised(inputs.values(point))


def extreme_samples(bench: Workbench, found: Found) -> list[Values]:
    """The medians, and the samples at which the quantities are least and greatest, short of the far tails."""
    names = list(bench.case.quantities)[:3]
    chosen = {found.sample_at(name, level) for name in names for level in (_EXTREME, 1 - _EXTREME)}
    return [found.uncertain.medians(), *(found.values_of(names[0], sample) for sample in sorted(chosen))]


def planned(settings: PlanSettings, bench: Workbench, found: Found) -> Plan:
    assert found.calibration is not None
    calibration, sample = found.calibration, found.sample_at("error_bound", settings.confidence)
    # The first draw is that sample's own, since it is the one that a proposal is run at.
    data, space, time = (
        np.maximum(np.append(found.spreads[name].samples[sample], found.spreads[name].draws), 0)
        for name in ("data_part", "C_h", "C_tau")
    )
    points = [
        found.values_of("error_bound", sample),
        *found.uncertain.one_at_a_time(1 - settings.confidence)[: _MOST_POINTS // 2],
    ]
    parts = Parts(
        data=data,
        space=space * calibration.h**2,
        time=time * calibration.tau**bench.case.time.order,
        ratio=1.0,
        tau=calibration.tau,
    )
    return Planner(settings, calibration, bench, points).plan(parts)
