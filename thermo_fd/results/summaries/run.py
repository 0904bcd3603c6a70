"""The result of `run`."""

from collections.abc import Iterable

import numpy as np

from thermo_fd.analysis.run import Balance, Course
from thermo_fd.doubts import Doubt, Kind
from thermo_fd.model.case import Case
from thermo_fd.model.fields import COLLOID
from thermo_fd.results.record import Record

# A peak has not passed if it rises by this share of itself after this share of the run.
_NOTABLE_RISE = 0.01
_LATE = 0.95


def _final(balance: Balance) -> dict[str, float]:
    entries = {name: float(values[-1]) for name, values in balance.entries.items()}
    return {"initial": balance.initial, **entries, "closure": balance.closure}


def _undefined(case: Case, course: Course) -> Iterable[Doubt]:
    for (name, quantity), values in zip(case.quantities.items(), course.series.T, strict=True):
        # These have no value while a well is idle, before a front arrives, or before a peak starts to count.
        if quantity.per_water or quantity.operands or quantity.after:
            has_passed = course.times[-1] >= case.time_of(name) * (1 - 1e-9)
            if not has_passed or np.isfinite(course.quantities(case)[name]):
                continue
        # An infinite value on the way is no fault: a removal in logs starts there.
        finite = np.isfinite(values)
        if np.isnan(values).any() or (np.isinf(course.quantities(case)[name]) and not finite.all()):
            yield Doubt(
                Kind.HEALTH,
                f"quantities.{name}",
                f"quantities.{name} is undefined at {(~finite).sum()} of {len(finite)} times, "
                f"the last at t = {course.times[np.flatnonzero(~finite)[-1]]:.6g}.",
            )


def _still_rising(case: Case, course: Course) -> Iterable[Doubt]:
    for (name, quantity), values in zip(case.quantities.items(), course.series.T, strict=True):
        earlier = np.interp(_LATE * case.time.end, course.times, values)
        if quantity.is_peak and values[-1] > max(values[-2:][0], earlier + _NOTABLE_RISE * abs(values[-1])):
            text = f"quantities.{name} is still rising at the end, so its peak may come later. Raise time.end."
            yield Doubt(Kind.MEANING, f"quantities.{name}", text)


def record(result: Record, case: Case, course: Course) -> None:
    colloids, *others = course.balances
    result.summary |= {
        "time": float(course.times[-1]),
        "steps": len(course.times) - 1,
        "quantities": course.quantities(case),
        "mass_balance": _final(colloids),
    }
    for balance in others:
        family = balance.substance.families[0]
        if family.kind == "solute":
            result.summary.setdefault("solute_balances", {})[family.name] = _final(balance)
        else:
            result.summary["heat_balance" if family.kind == "heat" else "water_balance"] = _final(balance)
    if course.resumed_from is not None:
        result.summary["resumed_from"] = course.resumed_from
    amounts = case.families.split(course.amounts)
    result.arrays |= {
        "times": course.times,
        "series": course.series,
        "balance": np.column_stack(list(colloids.entries.values())),
        "points": case.mesh.points,
        "cells": case.mesh.cells_anticlockwise,
        "sizes": np.array([amounts[family.name] for family in case.families.of_kind(*COLLOID)]),
        **case.families.as_users_see(course.state),
    }
    if case.classes.per_doubling:
        history = [case.families.split(found) for found in course.distributions.values()]
        result.arrays |= {
            "class_sizes": case.classes.sizes,
            "class_widths": case.classes.widths,
            "size_times": np.array(list(course.distributions)),
            "size_history": np.array([[found[f.name] for f in case.families.of_kind(*COLLOID)] for found in history]),
        }
    if course.darcy_flux is not None:
        result.arrays["darcy_flux"] = course.darcy_flux
    result.doubt(
        [
            *_undefined(case, course),
            *_still_rising(case, course),
            *(ailment.doubt for ailment in course.ailments),
            *course.mass_doubts(case),
        ]
    )
