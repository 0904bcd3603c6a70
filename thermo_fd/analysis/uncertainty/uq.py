"""Uncertain data through the model and its error bound: choose samples, fit surrogates, and refine them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from thermo_fd.analysis.bounds.converge import Calibration
from thermo_fd.analysis.bounds.hypotheses import Hypothesis, check_hypotheses
from thermo_fd.analysis.chaos.expansion import Design, Expansion
from thermo_fd.analysis.chaos.logarithm import may_change_sign
from thermo_fd.analysis.chaos.polynomials import Basis, EmpiricalBasis
from thermo_fd.analysis.chaos.surrogates import Fitter, method_of, sample_counts
from thermo_fd.analysis.uncertainty.inputs import Inputs
from thermo_fd.analysis.uncertainty.profiles import Profiles
from thermo_fd.analysis.uncertainty.sampling import (
    BOUND_OUTPUTS,
    Bound,
    Sample,
    Sampler,
    Task,
    bound_outputs,
    output_names,
)
from thermo_fd.analysis.uncertainty.statistics import Spread, fit_spread
from thermo_fd.analysis.uncertainty.two_level import Correction, TwoLevels
from thermo_fd.errors import ComputationError
from thermo_fd.model.case import Case
from thermo_fd.model.evaluation import on_vertices
from thermo_fd.workbench import Values

# Bands and fields are rough above this validation error.
ROUGH_PROFILE = 0.1
# They ask for more samples only up to this number, as a front may never validate.
_MOST_SAMPLES_FOR_PROFILES = 96
_VALIDATION_SAMPLES = 8
_SURROGATE_DRAWS = 2**15
# The bound has a safety factor of a quarter, so its surrogate need only be this close, as a share of its mean.
_BOUND_ACCURACY = 0.02
# A part under this share of the bound is judged as if it were that large.
_NEGLIGIBLE_PART = 0.1
# A kink keeps the validation error up. From this many samples on, settled statistics are enough.
_LEAST_SAMPLES_TO_SETTLE = 180
# But not if the case states a tolerance, or the error is over this many times the default one.
_SETTLING_ERROR = 6
# The best of many fits to a few samples may validate by luck, so it must be confirmed before sampling stops.
_TOO_MANY_FOR_LUCK = 96
# As multiples of the tolerance: an error that needs no confirming, and the error that confirms a fit.
_BEYOND_DOUBT = 0.1
_CONFIRMING_ERROR = 1.5
_CONFIRMING_ORDER = 0.25
# `auto` turns to sampling if a quantity's error is still hopeless with so many samples.
_SAMPLES_TO_GIVE_UP = 500
_HOPELESS_ERROR = 0.1
# A sketch of the bound takes this share of the samples, within these limits.
_SKETCHED_SHARE = 1 / 6
_SKETCHED_SAMPLES = (5, 24)


class Calibrated(NamedTuple):
    calibration: Calibration
    hypotheses: list[Hypothesis]

    @classmethod
    def of(cls, case: Case, orders: Sample, medians: Values) -> Calibrated:
        if "failure" in orders:
            raise ComputationError(
                f"The bound cannot be calibrated at typical inputs: {orders['failure']} "
                "Set uq.error_bound = false to go on without it."
            )
        found = Calibration.observed(case, float(orders["tau"]), orders["space"], orders["time"], orders["noise"])
        return cls(found, check_hypotheses(case, on_vertices(case, medians), found.order_h, found.order_tau))


class Unsuited(NamedTuple):
    """Polynomials cannot follow the case, for this reason."""

    why: str


class Sampled(NamedTuple):
    """All the samples so far, failed ones too, with each one's probability and how far it lies in a tail."""

    inputs: list[dict[str, float]]
    samples: list[Sample]
    shares: np.ndarray
    tails: np.ndarray
    reused: int

    @property
    def failed(self) -> list[int]:
        return [k for k, sample in enumerate(self.samples) if "failure" in sample]

    def require_enough(self) -> None:
        failed, count = self.failed, len(self.samples)
        if count - len(failed) < max(4, count / 4):
            first = failed[0]
            raise ComputationError(
                f"{len(failed)} of {count} samples failed, too many to go on. summary.json lists them. "
                f"The first, at {self.inputs[first]}: {self.samples[first]['failure']}"
            )


@dataclass(frozen=True, eq=False)
class Statistics:
    """`poor` names the outputs whose surrogates are not good enough. `inputs` is over (sample, input).

    The bound was computed for `bound_samples` of them.
    """

    spreads: dict[str, Spread]
    poor: list[str]
    profiles: Profiles
    inputs: np.ndarray
    outputs: np.ndarray
    weights: np.ndarray
    uncertain: Inputs
    calibration: Calibration | None
    bound_samples: int

    def values_of(self, name: str, sample: int) -> Values:
        """The inputs of one of an output's samples."""
        numbers = dict(zip(self.uncertain.columns, self.inputs[sample].tolist(), strict=True))
        return self.uncertain.fields.realised(numbers)

    def sample_at(self, name: str, level: float) -> int:
        """The sample whose output is nearest to a quantile."""
        return int(np.abs(self.spreads[name].samples - np.quantile(self.spreads[name].draws, level)).argmin())


class _Round:
    """The surrogates that one set of successful samples gives."""

    def __init__(self, sweep: Sweep, fitter: Fitter, samples: list[Sample]) -> None:
        self._sweep, self._case, self._settings = sweep, sweep.case, sweep.case.settings.uq
        self._fitter, self._samples = fitter, samples
        self.values = [sweep.inputs.values(point) for point in fitter.design.points]
        quantities = np.array([sample.get("quantities", sample["series"][-1]) for sample in samples])
        self._outputs = dict(zip(self._case.quantities, quantities.T, strict=True))
        self._calibration: Calibration | None = None
        self._bound_samples = 0
        self._spreads: dict[str, Spread] = {}
        self._verdicts: dict[str, bool] = {}

    def _bounds(self, calibration: Calibration, samples: Mapping[int, Sample]) -> dict[str, np.ndarray]:
        self._calibration, self._bound_samples, realised = calibration, len(samples), self._sweep.inputs.fields.realised
        rows = [bound_outputs(calibration, sample, realised(self.values[k])) for k, sample in samples.items()]
        return dict(zip(BOUND_OUTPUTS, np.transpose(rows), strict=True))

    def add_bound(self, calibration: Calibration) -> None:
        self._outputs |= self._bounds(calibration, dict(enumerate(self._samples)))

    def add_sketch(self, calibration: Calibration, samples: Mapping[int, Sample]) -> None:
        """The bound from some of the samples. The others take the values of its surrogates, which are not judged."""
        rows, design = np.array(list(samples)), self._fitter.design
        fitter = self._fitter.on(rows)
        for name, values in self._bounds(calibration, samples).items():
            fit = fitter.one(values, None, lambda fit: fit.error <= _BOUND_ACCURACY * abs(float(fit.mean)))
            filled = np.maximum(fit(design.points), 0)
            filled[rows] = values
            self._spreads[name] = Spread(fit=fit, design=fitter.design, samples=values, germs=self._sweep.germs)
            self._outputs[name], self._verdicts[name] = filled, True

    def _size(self, name: str, fit: Expansion) -> float:
        """What an error in one of the bound's outputs is judged against. A negligible constant may be all noise."""
        if self._calibration is None or name not in ("C_h", "C_tau"):
            return abs(float(fit.mean))
        factor = self._calibration.h**2 if name == "C_h" else self._calibration.tau**self._case.time.order
        return max(abs(float(fit.mean)), _NEGLIGIBLE_PART * float(self.spread("error_bound").fit.mean) / factor)

    def _is_close(self, name: str, fit: Expansion) -> bool:
        """For one of the bound's outputs."""
        return fit.error <= _BOUND_ACCURACY * self._size(name, fit) or fit.validation_error <= self._settings.tolerance

    def _validates(self, name: str) -> bool:
        if name in self._case.quantities:
            return self.spread(name).is_within(self._settings.tolerance)
        return self._is_close(name, self.spread(name).fit)

    def _fitted(self, name: str, fitter: Fitter) -> Spread:
        column, count = self._sweep.names.index(name), len(fitter.design)
        values, slopes = self._outputs[name][:count], None
        if self._settings.gradients and name in self._case.quantities:
            pairs = zip(fitter.design.points, self._samples, strict=False)
            slopes = np.array([sample["gradient"][column] @ self._sweep.inputs.jacobian(p) for p, sample in pairs])
        if name not in self._case.quantities:
            fit = fitter.one(values, slopes, lambda fit: self._is_close(name, fit))
            return Spread(fit=fit, design=fitter.design, samples=values, germs=self._sweep.germs)
        return fit_spread(
            fitter,
            values,
            slopes,
            inputs=self._sweep.inputs,
            germs=self._sweep.germs,
            tolerance=self._settings.tolerance,
            threshold=(self._settings.thresholds or {}).get(name),
            signed=may_change_sign(self._case, self._case.quantities[name]),
        )

    def spread(self, name: str) -> Spread:
        if name not in self._spreads:
            self._spreads[name] = self._fitted(name, self._fitter)
        return self._spreads[name]

    def _has_settled(self, name: str) -> bool:
        count, stated = len(self._samples), {"tolerance", "order"} & set(self._case.written.get("uq", ()))
        if stated or count < _LEAST_SAMPLES_TO_SETTLE:
            return False
        spread = self.spread(name)
        return spread.is_within(_SETTLING_ERROR * self._settings.tolerance) and spread.agrees_with(self._earlier(name))

    def _earlier(self, name: str) -> Spread:
        return self._fitted(name, self._fitter.on(slice(2 * len(self._samples) // 3)))

    def _is_confirmed(self, name: str) -> bool:
        """Whether the first two thirds of the samples foretell the rest."""
        spread, design, tolerance = self.spread(name), self._fitter.design, self._settings.tolerance
        if len(design) >= _TOO_MANY_FOR_LUCK or spread.is_within(_BEYOND_DOUBT * tolerance):
            return True
        if spread.leading.order > _CONFIRMING_ORDER * len(design):  # it could bridge a kink between two samples
            return False
        earlier, rest = self._earlier(name), slice(2 * len(design) // 3, None)
        return spread.missed_by(earlier(design.points[rest]), rest) <= _CONFIRMING_ERROR * tolerance

    def is_good(self, name: str) -> bool:
        if name not in self._verdicts:
            self._verdicts[name] = self._validates(name) or self._has_settled(name)
        return self._verdicts[name]

    @cached_property
    def profiles(self) -> Profiles:
        series, states = (np.array([sample[key] for sample in self._samples]) for key in ("series", "state"))
        wide = [self.spread(name).scale is not None for name in self._case.quantities]
        signed = [may_change_sign(self._case, quantity) for quantity in self._case.quantities.values()]
        return Profiles.fitted(
            self._fitter, series, states, wide=wide, signed=signed, germs=self._sweep.germs, inputs=self._sweep.inputs
        )

    def is_enough(self) -> bool:
        if not all(
            self.is_good(name)
            for name in self._outputs
            if name not in BOUND_OUTPUTS[1:] or name in self._case.quantities
        ):
            return False
        if not all(map(self._is_confirmed, self._case.quantities)):
            return False
        spare = self._settings.gradients or len(self._samples) >= 0.9 * _MOST_SAMPLES_FOR_PROFILES
        return spare or self.profiles.worst_error <= ROUGH_PROFILE

    def hopeless(self) -> Iterator[str]:
        for name in (name for name in self._case.quantities if not self.is_good(name)):
            if (error := self.spread(name).own_share) > _HOPELESS_ERROR:
                yield f"polynomials left {name} with a validation error of {error:.2g}"

    def statistics(self) -> Statistics:
        names, inputs = self._sweep.names, np.array([list(values.values()) for values in self.values])
        poor = [name for name in names if not self.is_good(name)]
        spreads = {name: self.spread(name) for name in names}
        return Statistics(
            spreads=spreads,
            poor=poor,
            profiles=self.profiles,
            inputs=inputs,
            outputs=np.column_stack(list(self._outputs.values())),
            weights=self._fitter.design.weights,
            uncertain=self._sweep.inputs,
            calibration=self._calibration,
            bound_samples=self._bound_samples,
        )


class Sweep:
    """Construction checks everything that can be checked before a sample is run. `doubts` has the warnings of that."""

    def __init__(self, case: Case) -> None:
        self.case, self._settings = case, case.settings.uq
        self.inputs = Inputs(case)
        self._method = method_of(self._settings, len(self.inputs.germs))
        self.names, self._bound = output_names(case), Bound.wanted_by(case)
        if self._bound and self._settings.two_level:  # its samples are coarse already
            self._bound = Bound.FULL
        self.doubts, self._bases = list(self.inputs.doubts(case)), Basis.rivals(self.inputs.germs)
        if self.inputs.population is not None:
            self._bases = [EmpiricalBasis(basis, self.inputs.population) for basis in self._bases]

    @cached_property
    def germs(self) -> np.ndarray:
        """Where the surrogates are drawn."""
        return self.inputs.draws(_SURROGATE_DRAWS, stream=1)

    def _designs(self) -> list[Design]:
        if self._method == "quadrature":
            return [self.inputs.gauss_design(int(self._settings.order or 0), _VALIDATION_SAMPLES)]
        counts = sample_counts(self._settings, self._method, len(self.inputs.germs))
        whole = self.inputs.design(counts[-1])
        return [whole[:count] for count in dict.fromkeys(min(count, len(whole)) for count in counts)]

    def _round(self, design: Design, sampled: Sampled, calibration: Calibration | None) -> _Round:
        failed = np.array(["failure" in sample for sample in sampled.samples])
        sampled.require_enough()
        # A Gauss rule needs every node. Without one, its samples serve for a regression.
        nodes = len(design) - _VALIDATION_SAMPLES if self._method == "quadrature" and not failed.any() else 0
        fitter = Fitter(self._settings, self._method, self._bases, design[~failed], nodes, whole=not failed.any())
        found = _Round(self, fitter, [sample for sample in sampled.samples if "failure" not in sample])
        if calibration and self._bound == Bound.FULL:
            found.add_bound(calibration)
        return found

    def _sketched(self, sampler: Sampler | TwoLevels, values: list[dict[str, float]]) -> dict[int, Sample]:
        """The first samples of a design are an even design too. Those of a Gauss rule are not, but its last are."""
        count = int(np.clip(_SKETCHED_SHARE * len(values), *_SKETCHED_SAMPLES))
        waiting, found = list(range(len(values)))[:: -1 if self._method == "quadrature" else 1], dict[int, Sample]()
        while waiting and len(found) < count:
            rows, waiting = waiting[: count - len(found)], waiting[count - len(found) :]
            samples = sampler([Task(values[k], bound=Bound.SKETCH) for k in rows])
            found |= {k: sample for k, sample in zip(rows, samples, strict=True) if "failure" not in sample}
        if len(found) < 4:
            raise ComputationError("The bound fails for nearly all samples. Set uq.error_bound = false to go without.")
        return found

    def _sampled(self, design: Design, samples: list[Sample], reused: int) -> Sampled:
        inputs, tails = list(map(self.inputs.values, design.points)), self.inputs.tail_probabilities(design.points)
        return Sampled(
            inputs=inputs, samples=samples, shares=design.weights / design.weights.sum(), tails=tails, reused=reused
        )

    def _may_give_up(self, design: Design) -> bool:
        """Not where the case asks for what only polynomials have, or fixes the samples."""
        settings = self._settings
        stated = any(given.covariance and given.covariance.terms for given in settings.uncertain.values())
        free = settings.may_sample and not (stated or settings.samples or settings.gradients)
        return free and len(design) >= _SAMPLES_TO_GIVE_UP

    def run(self, sampler: Sampler | TwoLevels) -> Iterator[Calibrated | Sampled | Correction | Statistics | Unsuited]:
        samples: list[Sample] = []
        calibration, designs = None, self._designs()
        for design in designs:
            bound = Bound.FULL if self._bound == Bound.FULL else Bound.NONE
            tasks = [Task(self.inputs.values(point), bound=bound) for point in design.points]
            calibrating = [Task(self.inputs.medians(), orders=True)] * (self._settings.error_bound and not samples)
            found = sampler([*calibrating, *tasks[len(samples) :]])
            if calibrating:
                yield (calibrated := Calibrated.of(self.case, found.pop(0), self.inputs.medians()))
                calibration = calibrated.calibration
            samples = [*samples, *found]
            yield (sampled := self._sampled(design, samples, sampler.reused))
            latest = self._round(design, sampled, calibration)
            if self._may_give_up(design) and (why := next(latest.hopeless(), None)):
                yield Unsuited(why)
                return
            if design is designs[-1] or latest.is_enough():
                break
        if isinstance(sampler, TwoLevels):
            spreads = [latest.spread(name) for name in self.case.quantities]
            allowed = np.array([self._settings.tolerance * s.std + 1e-9 * abs(s.mean) for s in spreads])
            yield (correction := sampler.corrected(samples, tasks, design, allowed))
            yield (sampled := self._sampled(design, correction.samples, sampler.reused))
            latest = self._round(design, sampled, calibration)
        if calibration and self._bound == Bound.SKETCH:
            latest.add_sketch(calibration, self._sketched(sampler, latest.values))
        yield latest.statistics()
