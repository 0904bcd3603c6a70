"""A fit's joint draws of fields and numbers, as they are stored in its result and read back for `uq.fit`."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from thermo_fd.analysis.estimation.variables import name_for
from thermo_fd.analysis.inversion.priors import Priors
from thermo_fd.analysis.inversion.spectrum import Spectrum
from thermo_fd.analysis.inversion.spread.draws import ChainDraws, GaussianDraws, Numbers
from thermo_fd.errors import InputError
from thermo_fd.model.case import Case
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.model.settings.uq import Covariance, Distribution
from thermo_fd.results.record import Record

FORMAT = 1


def prior_entry(prior: Distribution) -> dict[str, Any]:
    assert prior.covariance is not None
    shape = {"correlation_length": list(prior.covariance.lengths), "covariance": prior.covariance.kind}
    return {"distribution": prior.kind, **prior.arguments, **shape}


def _prior(entry: Mapping[str, Any]) -> Distribution:
    arguments = dict(entry)
    covariance = Covariance(arguments.pop("covariance"), tuple(arguments.pop("correlation_length")), None)
    return Distribution(arguments.pop("distribution"), arguments, covariance=covariance)


def store_gaussian(result: Record, draws: GaussianDraws, seed: int) -> None:
    result.summary["stored_draws"] = {"format": FORMAT, "kind": "normal", "seed": seed, "names": draws.numbers.names}
    result.arrays |= {
        "eigenvalues": draws.spectrum.eigenvalues,
        "stored_deviation": draws.deviation,
        "stored_dual": draws.dual,
        "stored_duals": draws.spectrum.duals,
        "stored_modes": draws.spectrum.modes,
        "stored_answers": draws.answers,
        "stored_numbers": draws.numbers.values,
    }


def store_chains(result: Record, numbers: np.ndarray, deviations: np.ndarray) -> None:
    """They take the place of the Gaussian's. Both arrays have a row for each draw."""
    result["stored_draws"]["kind"] = "posterior"
    for name in [name for name in result.arrays if name.startswith("stored_")]:
        del result.arrays[name]
    result.arrays |= {"stored_numbers": numbers, "stored_deviations": deviations.astype(np.float32)}


def draws_of(fit: Record) -> GaussianDraws | ChainDraws:
    if (found := fit["stored_draws"]["format"]) != FORMAT:
        raise InputError(f"uq.fit: its draws have format {found}, and this release reads {FORMAT}. Upgrade thermo_fd.")
    stored = {name.removeprefix("stored_"): a for name, a in fit.arrays.items() if name.startswith("stored_")}
    given = {name: _prior(field["prior"]) for name, field in fit["gaussian_fields"].items()}
    priors = Priors(given, Mesh(fit.arrays["points"], fit.arrays["cells"]))
    estimates = fit["estimates"]  # for a campaign, those of one experiment
    columns = [fit["stored_draws"]["names"].index(name_for(n, e.get("experiment"))) for n, e in estimates.items()]
    numbers = Numbers(
        list(estimates), np.array([e["value"] for e in estimates.values()]), stored["numbers"][:, columns]
    )
    digest = hashlib.sha256(repr([FORMAT, given, numbers.names, columns]).encode())
    for array in (fit.arrays["points"], *(stored[name] for name in sorted(stored))):
        digest.update(array.tobytes())
    if "deviations" in stored:
        return ChainDraws(
            priors=priors,
            numbers=numbers,
            deviations={name: part.T for name, part in priors.split(stored["deviations"].T).items()},
            fingerprint=digest.hexdigest(),
            effective=min(len(numbers.values), fit["posterior"]["effective_sample_size"]),
        )
    return GaussianDraws(
        priors=priors,
        numbers=numbers,
        deviation=stored["deviation"],
        dual=stored["dual"],
        spectrum=Spectrum(stored["duals"], stored["modes"], fit.arrays["eigenvalues"]),
        answers=stored["answers"],
        fingerprint=digest.hexdigest(),
    )


def with_field_draws(case: Case, fit: Record) -> Case:
    """The case with the joint draws of a fit of fields."""
    return replace(case, settings=replace(case.settings, uq=replace(case.settings.uq, joint=draws_of(fit))))
