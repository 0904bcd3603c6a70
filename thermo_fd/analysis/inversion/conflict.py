"""Whether the data could have come from the prior. Each test is exact, or nearly, for the linearised problem."""

import numpy as np
from scipy import special

from thermo_fd.analysis.inversion.search import Fit
from thermo_fd.analysis.inversion.spectrum import Spectrum

# A vertex is judged if the data remove this share of its variance.
_INFORMED = 0.1
# The vertices count as this many independent tests for each direction that the data fix.
_TESTS_PER_DIRECTION = 3


def _chance_of_size(own: Spectrum, size: float) -> float:
    """The prior's term is a weighted sum of squared normals, which is near a χ² with the same mean and variance."""
    weights = np.linalg.eigvalsh(own.duals.T @ own.modes * np.sqrt(np.outer(own.left, own.left)))
    if weights.sum() < _INFORMED:
        return 1.0
    scale = weights @ weights / weights.sum()
    return float(special.chdtrc(weights.sum() / scale, size / scale))


def _chance_of_peak(own: Spectrum, deviation: np.ndarray, variance: float) -> float:
    """The estimate at a vertex varies, from one set of data to the next, by as much as the data remove there."""
    informed = (removed := own.variance_removed) > _INFORMED * variance
    peak = np.abs(deviation[informed] / np.sqrt(removed[informed])).max(initial=0)
    return float(2 * special.ndtr(-peak) * (1 + _TESTS_PER_DIRECTION * own.learnt))


def chances(fit: Fit) -> dict[str, float]:
    """For each unknown with a Gaussian prior, the chance that this prior gives data that pull it so far."""
    problem, spectrum, found = fit.curvature.problem, fit.curvature.spectrum, {}
    for variable, precision in zip(problem.unknowns.numbers, problem.unknowns.precision, strict=True):
        if precision and variable.unknown.prior and variable.unknown.prior.kind != "truncnormal":
            found[variable.name] = float(2 * special.ndtr(-abs(fit.point.z[variable.entries.start])))
    arrays = spectrum.duals, spectrum.modes, fit.point.dual, problem.deviation(fit.point)
    for name, field in problem.priors.fields.items():
        duals, modes, dual, deviation = (problem.priors.split(array)[name] for array in arrays)
        own = Spectrum(duals, modes, spectrum.eigenvalues)
        found[name] = min(1, _chance_of_size(own, dual @ deviation), _chance_of_peak(own, deviation, field.variance))
    return found
