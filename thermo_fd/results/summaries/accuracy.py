"""The discretisation errors and the chosen resolution, as parts of any command's result."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from thermo_fd.analysis.accuracy.errors import (
    LARGE_OVERALL,
    GradientErrors,
    QuantityError,
    QuantityErrors,
    Size,
    resolutions,
)
from thermo_fd.analysis.accuracy.search import Choice, Verdict
from thermo_fd.doubts import Doubt, Kind
from thermo_fd.model.case import Case
from thermo_fd.model.checks.resolution import finer_mesh, shorter_step
from thermo_fd.model.jumps import has_jumps
from thermo_fd.results.record import Record

# A derivative is in doubt if its error is over this share of it.
_LARGE_IN_A_SLOPE = 0.5
# A remedy aims for this share.
_AIM = 0.01


def _remedy(case: Case, size: Size, scale: float) -> str:
    space, time = (size.space or 0) / (_AIM * scale), (size.time or 0) / (_AIM * scale)
    if (sizes := (size.sizes or 0) / (_AIM * scale)) > max(space, time):
        count = 4 * math.ceil((case.classes.per_doubling or 1) * min(max(sizes, 2) ** 0.5, 8) / 4)
        return f"The size classes give most of it: use sizes.per_doubling = {count}"
    if space >= time:
        if not case.averaged_jumps and has_jumps(case):
            return 'The mesh gives most of it, and the data jump in space: use mesh.jumps = "averaged", and more cells'
        return f"The mesh gives most of it: {finer_mesh(case, min(max(space, 2) ** 0.5, 16))}"
    step = shorter_step(case.time.step / min(max(time, 2) ** 0.5, 32))
    return "The time step gives most of it: use " + ('time.scheme = "bdf2" and ' if case.time.order == 1 else "") + step


def _large_errors(case: Case, errors: Mapping[str, QuantityError]) -> list[Doubt]:
    excesses = {name: max(error.excesses) for name, error in errors.items()}
    large = sorted((name for name in errors if excesses[name] > 1), key=lambda name: -excesses[name])
    if not large:
        return []
    error = errors[large[0]]
    if error.excesses[0] >= error.excesses[1]:
        size, scale = error.own, error.size
        text = f"{large[0]} = {error.value:.3g} has a discretisation error of about {size.known:.2g}"
    else:
        size, scale = error.worst, error.greatest
        text = (
            f"{large[0]} has a discretisation error of about {size.known:.2g} at t = {error.when:.3g}, "
            f"and its greatest size is {scale:.3g}"
        )
    others = f" The errors of {', '.join(large[1:7])} are large too." if large[1:] else ""
    text += f".{others} {_remedy(case, size, scale)}. Or set accuracy.tolerance, which chooses for you."
    return [Doubt(Kind.ACCURACY, f"quantities.{large[0]}", text)]


def _unknown_errors(errors: Mapping[str, QuantityError]) -> Iterator[Doubt]:
    for name, error in errors.items():
        if error.blind:
            text = (
                f"The error of {name} is not known: it {error.blind}. If something should have reached it by "
                "then, check the mass balance, and refine the mesh and time.step."
            )
            yield Doubt(Kind.ACCURACY, f"quantities.{name}", text)
        elif error.worst.known and not error.greatest:
            text = (
                f"{name} is zero at all times, but it may reach {error.worst.known:.2g}: the mesh or the steps miss "
                "what would move it. Refine them, or set accuracy.tolerance, which chooses for you."
            )
            yield Doubt(Kind.ACCURACY, f"quantities.{name}", text)


def record_errors(result: Record, case: Case, found: QuantityErrors) -> None:
    result.summary["quantity_errors"] = {
        name: {
            "value": e.own.total,
            "largest": e.worst.total,
            **{part: getattr(e.own, part) for part in resolutions(case)},
            "worst_time": e.when,
            "greatest": e.greatest,
            "since": e.since,
        }
        for name, e in found.by_name.items()
    }
    if "space" in found.unchecked:
        result.warn(
            Kind.ACCURACY,
            "mesh",
            "The mesh's part of the error is not checked: there is no coarser mesh that solves, and a finer one is "
            "dear. Give a coarser mesh with mesh.refine = 1, or run `converge`.",
        )
    if "time" in found.unchecked:
        result.warn(
            Kind.ACCURACY,
            "time.step",
            "The time step's part of the error is not checked, as runs with other steps failed.",
        )
    if "sizes" in found.unchecked:
        text = "The size classes' part of the error is not checked, as runs with other classes failed."
        result.warn(Kind.ACCURACY, "sizes.per_doubling", text)
    result.doubt([*_unknown_errors(found.by_name), *_large_errors(case, found.by_name)])


def record_gradient_errors(result: Record, case: Case, found: GradientErrors) -> None:
    result.summary["gradient_errors"], doubtful = found.by_name, []
    for name, errors in found.by_name.items():
        slopes = {p: abs(slope * case.parameters[p]) for p, slope in result["gradient"][name].items()}
        floor = max(LARGE_OVERALL * max(slopes.values()), 1e-6 * abs(result["quantities"][name]))
        wrong = [
            p
            for p, e in errors.items()
            if (e or 0) * abs(case.parameters[p]) > _LARGE_IN_A_SLOPE * max(slopes[p], floor)
        ]
        doubtful += [f"{name} by {parameter}" for parameter in wrong]
    if doubtful:
        result.warn(
            Kind.DERIVATIVE,
            "sensitivity",
            f"These derivatives are exact for the discrete model, but their errors may be over half their size: "
            f"{', '.join(doubtful[:6])}{', ...' * (len(doubtful) > 6)}. Refine the mesh and time.step, "
            f"{'raise sizes.per_doubling, ' * bool(case.classes.per_doubling)}or set accuracy.tolerance.",
        )


def as_keys(keys: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {json.dumps(value)}" for key, value in keys.items())


def record_choice(result: Record, choice: Choice, prefix: str = "") -> None:
    """`prefix` is that of an experiment's keys. Several experiments share one entry, with the largest error."""
    tolerance, error = choice.case.settings.accuracy.tolerance, choice.verdict.total
    entry = result.summary.setdefault(
        "accuracy", {"tolerance": tolerance, "met": True, "error": 0.0, "trials": 0, "set": {}}
    )
    entry |= {
        "met": entry["met"] and choice.obstacle is None,
        "error": max(entry["error"], error),
        "trials": entry["trials"] + choice.trials,
    }
    entry["set"] |= {prefix + key: value for key, value in choice.keys.items()}
    entry["advice"] = f"For accuracy.tolerance = {tolerance:g}, this used {as_keys(entry['set'])}."
    result.doubt(unmet_tolerance(choice))


def unmet_tolerance(choice: Choice) -> list[Doubt]:
    if choice.obstacle is None:
        return []
    tolerance, verdict, why = choice.case.settings.accuracy.tolerance, choice.verdict, choice.obstacle
    if why != verdict.blind:
        why = f"the error of {verdict.worst} got down to {verdict.total:.2g} of its greatest size, and {why}"
    text = f"accuracy.tolerance = {tolerance:g} is not known to be met: {why}."
    return [Doubt(Kind.ACCURACY, "accuracy.tolerance", text)]


def record_recheck(result: Record, verdict: Verdict, where: str) -> None:
    """The resolution was chosen before the work, and is checked again after it."""
    entry = result["accuracy"]
    entry["error_afterwards"] = np.maximum(entry.get("error_afterwards", 0), verdict.total)
    if entry["met"] and verdict.total > entry["tolerance"]:
        entry["met"] = False
        result.warn(
            Kind.ACCURACY,
            "accuracy.tolerance",
            f"accuracy.tolerance = {entry['tolerance']:g} is not met {where}, where the error of {verdict.worst} is "
            f"{verdict.total:.2g} of its greatest size. Ask for a smaller tolerance if that matters.",
        )
    elif entry["met"] and verdict.blind:
        entry["met"] = False
        text = f"accuracy.tolerance = {entry['tolerance']:g} is not known to be met {where}: {verdict.blind}."
        result.warn(Kind.ACCURACY, "accuracy.tolerance", text)
