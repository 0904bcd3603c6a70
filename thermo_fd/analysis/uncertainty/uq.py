"""Uncertain data through the model and its error bound: choose samples, fit surrogates, and refine them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from thermo_fd.analysis.bounds.converge import GROWTH_UNCONVERGED, Calibration
from thermo_fd.analysis.bounds.planning import plan
from thermo_fd.analysis.sensitivity import jump_warnings
from thermo_fd.analysis.uncertainty import statistics
from thermo_fd.analysis.uncertainty.chaos import HIGHEST_ORDER, Basis, Expansion, Regression, project, term_count
from thermo_fd.analysis.uncertainty.inputs import Inputs
from thermo_fd.analysis.uncertainty.sampling import Sample, Sampler, Store, Task, band_times
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.model import limits
from thermo_fd.model.case import Case
from thermo_fd.model.result import Result
from thermo_fd.model.settings import UqSettings

BOUND_OUTPUTS = ("error_bound", "C4", "C5", "C6", "C_h", "C_tau", "data_part")
_VALIDATION_SAMPLES = 8
_SURROGATE_DRAWS = 2**15
# The bound carries a safety factor, so its surrogate need only be this close to its mean.
_BOUND_ACCURACY = 0.005


def _method(settings: UqSettings) -> str:
    """The method, once "auto" with a given order is settled."""
    dimension, order = len(settings.uncertain), settings.order
    if settings.method == "quadrature" and (order is None or settings.gradients or settings.samples):
        raise InputError("uq.method: quadrature needs uq.order, and takes neither uq.gradients nor uq.samples.")
    if order is None:
        return settings.method
    terms, nodes = term_count(dimension, order), (order + 1) ** dimension
    limits.require_at_most(terms, limits.CHAOS_TERMS, "uq.order", "terms in the expansion")
    if settings.method == "quadrature":
        limits.require_at_most(nodes, limits.SAMPLES, "uq.order", "samples")
    if settings.method != "auto":
        return settings.method
    if nodes <= min(4 * terms, settings.max_samples) and not (settings.gradients or settings.samples):
        return "quadrature"
    equations = (settings.samples or settings.max_samples) * (1 + dimension * settings.gradients)
    return "regression" if equations >= 2 * terms else "sparse"


def _sample_counts(settings: UqSettings, method: str) -> list[int]:
    """The sizes of the designs to try in turn."""
    dimension = len(settings.uncertain)
    equations = 1 + dimension * settings.gradients
    if settings.samples:
        return [settings.samples]
    if settings.order is not None:
        terms = term_count(dimension, settings.order)
        if method == "regression":
            return [max(12, math.ceil(2 * terms / equations) + 4)]
        return [min(settings.max_samples, max(12, math.ceil(min(2 * terms, 20 * dimension) / equations)))]
    counts = [min(settings.max_samples, 8 if settings.gradients else 4 * math.ceil(max(3, (dimension + 3) / 2)))]
    while counts[-1] < settings.max_samples:
        counts.append(min(settings.max_samples, 4 * math.ceil(1.4 * counts[-1] / 4)))
    return counts


class Sweep:
    """Construction checks everything that can be checked before a sample is run."""

    def __init__(self, case: Case, result: Result) -> None:
        self._case, self._result, self._settings = case, result, case.settings.uq
        self._method, self._inputs = _method(self._settings), Inputs(self._settings)
        self._names = [*case.quantities, *(BOUND_OUTPUTS if self._settings.error_bound else ())]
        if len(set(self._names)) < len(self._names):
            raise InputError(
                f"quantities.{min(set(case.quantities) & set(BOUND_OUTPUTS))}: uq needs this name for the bound."
            )
        case.require_quantities(set(self._settings.thresholds or ()) - set(self._names), "uq.thresholds")
        if case.settings.plan and not self._settings.error_bound:
            raise InputError("plan: it needs the bound, so leave uq.error_bound on.")
        result.warnings.extend(self._inputs.check_physical(case))
        result.warnings.extend(jump_warnings(case, self._inputs.names if self._settings.gradients else ()))
        self._basis = Basis(self._inputs.germs, self._settings.order or HIGHEST_ORDER)
        self._calibration: Calibration | None = None
        self._weights: np.ndarray | None = None

    def run(self, store: Store | None, comm: Any, jobs: int) -> None:
        sampler, samples = Sampler(self._case, store, comm, jobs), list[Sample]()
        try:
            for design in self._designs():
                samples += self._evaluate(sampler, design[len(samples) :])
                self._keep_successes(design, samples)
                fits = {name: self._fit(name) for name in self._names if name not in BOUND_OUTPUTS[1:]}
                if all(self._is_good(*item) for item in fits.items()):
                    break
        finally:
            sampler.close()
        self._result["samples"]["reused"] = sampler.reused
        self._report({name: fits.get(name) or self._fit(name) for name in self._names})

    def _designs(self) -> list[np.ndarray]:
        if self._method == "quadrature":
            nodes, self._weights = self._inputs.gauss_rule(self._basis.order)
            return [np.concatenate([nodes, self._inputs.draws(_VALIDATION_SAMPLES)])]
        counts = _sample_counts(self._settings, self._method)
        draws = self._inputs.draws(counts[-1])
        return [draws[:count] for count in counts]

    def _evaluate(self, sampler: Callable[[Sequence[Task]], list[Sample]], points: np.ndarray) -> list[Sample]:
        tasks = [Task(self._inputs.values(point)) for point in points]
        if not self._settings.error_bound or self._calibration:
            return sampler(tasks)
        medians = self._inputs.medians()
        orders, *samples = sampler([Task(medians, orders=True), *tasks])
        if "failure" in orders:
            raise ComputationError(
                f"The bound cannot be calibrated at the median inputs {medians}: {orders['failure']} "
                "Set uq.error_bound = false to go on without it."
            )
        self._calibration = Calibration.observed(
            self._case, float(orders["tau"]), orders["space"], orders["time"], orders["noise"]
        )
        self._calibration.report(self._result)
        return samples

    def _keep_successes(self, design: np.ndarray, samples: list[Sample]) -> None:
        failed = np.array(["failure" in sample for sample in samples])
        failures = [
            {"inputs": self._inputs.values(design[k]), "error": str(samples[k]["failure"])}
            for k in np.flatnonzero(failed)
        ]
        self._result.summary["samples"] = {"count": len(samples), "failed": failures}
        if (~failed).sum() < max(4, len(samples) / 4):
            raise ComputationError(
                f"{len(failures)} of {len(samples)} samples failed, too many to go on. summary.json lists them. "
                f"The first, at {failures[0]['inputs']}: {failures[0]['error']}"
            )
        if failures:
            self._weights = None  # a Gauss rule needs every node
        self._points, self._samples = design[~failed], [sample for sample in samples if "failure" not in sample]
        self._outputs = np.array([self._row(*pair) for pair in zip(self._points, self._samples, strict=True)])
        fixed = self._settings.order is not None and not failures
        self._plain = Regression(self._basis, self._points, fixed and not self._settings.gradients)
        self._enhanced = Regression(self._basis, self._points, fixed, gradients=True)

    def _row(self, point: np.ndarray, sample: Sample) -> list[float]:
        """The outputs of one sample, with the bound evaluated at that sample's own data."""
        row = sample["series"][-1].tolist()
        if calibration := self._calibration:
            (space, time), data = sample["gaps"], sample["growth"] @ calibration.data_errors(self._inputs.values(point))
            bound = data + calibration.space_part(space) + calibration.time_part(time)
            row += [bound, *sample["growth"], *calibration.constants(space, time).values(), data]
        return row

    def _fit_many(self, values: np.ndarray) -> Expansion:
        if self._weights is not None:
            return project(self._basis, self._points, self._weights, values)
        fit = self._plain.dense(values) or Regression(self._basis, self._points, False).dense(values)
        if fit is None:
            raise ComputationError("The samples that succeeded cannot carry any expansion. Raise uq.samples.")
        return fit

    def _fit(self, name: str) -> Expansion:
        column = self._names.index(name)
        values, regression, slopes = self._outputs[:, column], self._plain, None
        if self._weights is not None:
            return self._fit_many(values)
        if self._settings.gradients and name in self._case.quantities:
            pairs = zip(self._points, self._samples, strict=True)
            regression, slopes = (
                self._enhanced,
                np.array([s["gradient"][column] @ self._inputs.jacobian(p) for p, s in pairs]),
            )
        dense = None if self._method == "sparse" else regression.dense(values, slopes)
        if dense and (self._method != "auto" or self._is_good(name, dense)):
            return dense
        sparse = regression.sparse(values, slopes)
        return dense if dense and dense.error <= sparse.error else sparse

    def _is_good(self, name: str, fit: Expansion) -> bool:
        close_enough = name not in self._case.quantities and fit.error <= _BOUND_ACCURACY * abs(fit.mean)
        return bool(close_enough or fit.validation_error <= self._settings.tolerance)

    def _report(self, fits: dict[str, Expansion]) -> None:
        case, result, inputs = self._case, self._result, self._inputs
        germs = inputs.draws(_SURROGATE_DRAWS, stream=1)
        draws = {name: fit(germs) for name, fit in fits.items()}
        thresholds = self._settings.thresholds or {}
        result.summary["inputs"] = inputs.names
        result.summary["statistics"] = {
            name: statistics.describe(
                fit, draws[name], None if inputs.correlated else inputs.names, thresholds.get(name)
            )
            for name, fit in fits.items()
        }
        result.arrays |= {
            "sample_inputs": np.array([list(inputs.values(point).values()) for point in self._points]),
            "sample_outputs": self._outputs,
            "draws": np.array([values[:4096] for values in draws.values()]).T,
            "times": band_times(case),
            "points": case.mesh.points,
            "cells": case.mesh.cells_anticlockwise,
        }
        series, states = (np.array([sample[key] for sample in self._samples]) for key in ("series", "state"))
        statistics.add_bands_and_fields(result, case, self._fit_many, series, states, germs[:4096])
        if case.settings.plan and self._calibration:
            space = np.maximum(draws["C_h"], 0) * self._calibration.h**2
            time = np.maximum(draws["C_tau"], 0) * self._calibration.tau**case.time.order
            result.summary["plan"] = plan(case.settings.plan, self._calibration, draws["data_part"], space, time)
        self._warn(fits)

    def _warn(self, fits: dict[str, Expansion]) -> None:
        warnings, samples = self._result.warnings, self._result["samples"]
        if failed := samples["failed"]:
            warnings.append(
                f"{len(failed)} of {samples['count']} samples failed, so the statistics extrapolate "
                "over their inputs and "
                f"may be biased. summary.json lists them. The first, at {failed[0]['inputs']}: {failed[0]['error']}"
            )
        if poor := [
            f"{name} ({fit.validation_error:.2g})" for name, fit in fits.items() if not self._is_good(name, fit)
        ]:
            more_samples = f"Set uq.samples above {samples['count']}"
            remedy = "Raise uq.order, or leave it out" if self._settings.order else more_samples
            warnings.append(
                f"Poor surrogate: the validation error is above uq.tolerance = {self._settings.tolerance:g} "
                f"for {', '.join(poor)}. {remedy}."
            )
        if not all(sample.get("growth_converged", True) for sample in self._samples):
            warnings.append(GROWTH_UNCONVERGED)
        if self._inputs.correlated:
            self._result.summary["sobol_note"] = "The inputs are correlated, so Sobol indices are not defined."
