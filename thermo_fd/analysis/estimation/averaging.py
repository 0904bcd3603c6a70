"""The model's counterpart of each row of data: a value, or its mean over a span of time and along a segment."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from thermo_fd.model.case import Case
from thermo_fd.model.settings.observations import Observations

# Each panel of a mean over time adds readings to every solve.
_MOST_PANELS_IN_TIME = 48
# Those of a mean along a segment are cheaper, as they share their time.
_MOST_PANELS_IN_SPACE = 200


class Rule(NamedTuple):
    """The model is observed at all the `times` and `points`, and `weights` takes those numbers to the rows."""

    times: np.ndarray
    points: np.ndarray
    weights: Any


def _shares(resolution: float, most: int) -> np.ndarray:
    """Equally weighted points of a span that is `resolution` steps or cells long: two Gauss points in each panel."""
    panels = min(most, math.ceil(resolution - 1e-9))
    return (
        ((np.arange(panels)[:, None] + 0.5 + np.array([-1, 1]) / 12**0.5) / panels).ravel() if panels else np.zeros(1)
    )


def _distinct(parts: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    values, which = np.unique(np.concatenate(parts), axis=0, return_inverse=True)
    return values, np.split(which.ravel(), np.cumsum([len(part) for part in parts])[:-1])


def averaging_rule(case: Case, rows: Observations) -> Rule:
    """Before t = 0, the model has its initial state."""
    spans, segments, h = rows.until - rows.times, rows.to - rows.points, float(np.median(case.mesh.diameters))
    instants = [
        t + span * _shares(span / case.time.step / 2, _MOST_PANELS_IN_TIME)
        for t, span in zip(rows.times, spans, strict=True)
    ]
    places = [
        start + np.outer(_shares(float(np.linalg.norm(segment)) / h, _MOST_PANELS_IN_SPACE), segment)
        for start, segment in zip(rows.points, segments, strict=True)
    ]
    (times, when), (points, where) = _distinct([np.maximum(part, 0) for part in instants]), _distinct(places)
    columns = [(t[:, None] * len(points) + p).ravel() for t, p in zip(when, where, strict=True)]
    counts = np.array([len(part) for part in columns])
    entries = np.repeat(1 / counts, counts), np.concatenate(columns), np.concatenate([[0], np.cumsum(counts)])
    return Rule(times, points, sparse.csr_array(entries, shape=(len(counts), len(times) * len(points))))
