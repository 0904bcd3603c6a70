"""A posterior as ArviZ's InferenceData. No command needs ArviZ, so none can fail for it."""

import contextlib
import importlib
import itertools
import os
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from thermo_fd.errors import ComputationError, InputError, warn


@contextlib.contextmanager
def _temporary_cache() -> Iterator[None]:
    before = os.environ.get("XDG_CACHE_HOME")
    with tempfile.TemporaryDirectory() as os.environ["XDG_CACHE_HOME"]:
        try:
            yield
        finally:
            del os.environ["XDG_CACHE_HOME"]
            os.environ.update({} if before is None else {"XDG_CACHE_HOME": before})


def _arviz() -> ModuleType:
    """On import it announces its plans, and notes the day in the user's cache, which may be read-only."""
    try:
        with warnings.catch_warnings(action="ignore"):
            try:
                return importlib.import_module("arviz")
            except OSError:
                with _temporary_cache():
                    return importlib.import_module("arviz")
    except Exception as error:
        raise ComputationError(
            f"to_arviz: ArviZ cannot be imported ({type(error).__name__}: {error}). Install or upgrade it. "
            'The draws are in arrays["posterior_draws"].'
        ) from error


def _variables(entries: Mapping[str, Any], draws: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """A number that each experiment has is one variable, over the dimension "experiment". Also gives those axes."""
    columns: dict[str, dict[str | None, int]] = {}
    for k, (name, entry) in enumerate(entries.items()):
        columns.setdefault(entry.get("parameter", name), {})[entry.get("experiment")] = k
    variables, dims, coords = {}, {}, dict[str, list[str]]()
    axes = {"chain", "draw", *("experiment" for own in columns.values() if list(own) != [None])}
    for name, own in columns.items():
        if name in axes:  # ArviZ would drop it
            free = next(other for k in itertools.count(1) if (other := name + "_" * k) not in columns)
            warn([f"to_arviz: ArviZ has a dimension '{name}', so the estimate of that name is called '{free}'."])
            name = free
        variables[name] = draws[None, :, own[None] if list(own) == [None] else list(own.values())]
        if list(own) != [None]:
            labels = [experiment or "" for experiment in own]
            dims[name] = ["experiment" if coords.get("experiment", labels) == labels else f"experiment of {name}"]
            coords[dims[name][0]] = labels
    return variables, {"dims": dims, "coords": coords}


def inference_data(summary: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Any:
    """A long table has the log likelihood of the first draws alone. A result of an early release has none."""
    if "posterior_draws" not in arrays:
        raise InputError("to_arviz: this result has no draws. Run estimate with estimate.posterior = true.")
    files = [f"data{k}" for k in range(len(summary["observations"])) if f"data{k}_log_likelihood" in arrays]
    pointwise = [arrays[f"{file}_log_likelihood"] for file in files]
    draws = arrays["posterior_draws"][: len(pointwise[0]) if files else None]
    about = {key: summary["posterior"][key] for key in ("effective_sample_size", "pareto_k")}
    entries = summary["estimates"]
    if "derived_draws" in arrays:
        entries, draws = entries | summary["derived"], np.hstack([draws, arrays["derived_draws"][: len(draws)]])
    variables, axes = _variables(entries, draws)
    groups = {"posterior": variables}
    if files:  # as one variable, which is what arviz.loo and arviz.compare expect
        groups["log_likelihood"] = {"measured": np.hstack(pointwise).astype(float)[None]}
        groups["observed_data"] = {"measured": np.concatenate([arrays[f"{file}_measured"] for file in files])}
    return _arviz().from_dict(**groups, **axes, attrs=about, posterior_attrs=about)
