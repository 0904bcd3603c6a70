"""Does a posterior that says "converged" agree with a long run of another sampler, on a closed form?

Each problem is a column with a pulse, synthetic data, and 2 to 8 numbers to fit. The other sampler is nested sampling.
It shares no code with thermo_fd, and its model is the column's Laplace transform.
"""

import argparse
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import thermo_fd

LENGTH, SPEED, PULSE, TIMES = 10.0, 5.0, 2.0, np.linspace(0.25, 10, 40)
# Each number's start, the range that its true value is drawn from, and its bounds.
NUMBERS = {
    "A1": (0.5, (0.05, 2), (1e-3, 100)),
    "B1": (1.0, (0.01, 10), (1e-3, 100)),
    "decay1": (0.1, (0.005, 0.3), (1e-4, 10)),
    "feed": (1.0, (0.5, 2), (0.01, 100)),
    "two_A1": (0.2, (0.02, 1), (1e-3, 10)),
    "two_B1": (0.05, (0.003, 0.3), (1e-4, 1)),
    "dispersivity": (0.5, (0.3, 1), (0.2, 2)),
    "retardation1": (1.2, (1.05, 1.5), (1, 2)),
}
# The transform is inverted by its Fourier series along a line. The shift damps the later periods.
PERIOD, SHIFT, TERMS = 20.0, 0.35, 80
S = (SHIFT + 2j * np.pi / PERIOD * (np.arange(TERMS) + 0.5)).astype(np.complex64)
SERIES = (2 / PERIOD * (1 - np.exp(-PULSE * S)) / S)[:, None] * np.exp(np.outer(S, TIMES))
REAL_SERIES = np.stack([SERIES.real, -SERIES.imag], axis=1).reshape(-1, len(TIMES)).astype(np.float32)
# The reference is run again until the standard error of each of its distribution functions is under this.
AIMED_ERROR = 0.015
# After so many runs it settles for this error, and goes on for as long as that takes.
USUAL_RUNS = 6
WORST_ERROR = 0.03
# The distance that is allowed. A result within one standard error of it gets a reference with the aimed error.
LIMIT = 0.08
# Each run of the reference gives so many draws.
DRAWS = 20_000


def joined(real, imaginary):
    whole = np.empty(real.shape, np.complex64)
    whole.real, whole.imag = real, imaginary
    return whole


def effluent(values):
    """With a flux inlet and a free outlet. Each value is a number or a column, and each row of the answer is a curve.

    Roots and exponentials are taken in real numbers, which NumPy does ten times faster.
    """
    p = {name: np.asarray(value, np.float32) for name, value in values.items()}
    scale, half_peclet, w = 4 / SPEED * p["dispersivity"], LENGTH / 2 / p["dispersivity"], S.imag.copy()
    # x + iy = 1 + scale (decay + R s + Σ A s / (s + B)), at s = SHIFT + iw.
    x, y = 1 + scale * (p["decay1"] + p["retardation1"] * SHIFT), scale * p["retardation1"]
    for A, B in ((p["A1"], p["B1"]), (p["two_A1"], p["two_B1"])):
        held = scale * A / ((SHIFT + B) ** 2 + w * w)
        x, y = x + held * (SHIFT * (SHIFT + B) + w * w), y + held * B
    y = y * w
    real = np.sqrt((np.sqrt(x * x + y * y) + x) / 2)
    imaginary = y / (2 * real)
    size, angle = np.exp(np.maximum(half_peclet * (1 - real), -15)), -half_peclet * imaginary
    root, passed = joined(real, imaginary), joined(size * np.cos(angle), size * np.sin(angle))
    echo = (1 - root) * passed * np.exp(-np.minimum(half_peclet, 10))
    below = (1 + root + echo) * (1 + root - echo)
    transfer = root * passed * below.conj() * (4 / (below.real**2 + below.imag**2))
    return p["feed"] * (transfer.view(np.float32) @ REAL_SERIES).astype(float)


@dataclass
class Problem:
    names: list
    truth: dict
    std: float
    known_noise: bool
    noise: np.ndarray

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng(seed)
        names = ["A1", *map(str, rng.choice(list(NUMBERS)[1:], 1 + seed % 7, replace=False))]
        truth = {name: float(np.exp(rng.uniform(*np.log(span)))) for name, (_, span, _) in NUMBERS.items()}
        if not {"two_A1", "two_B1"} & set(names):
            truth["two_A1"] = 0.0
        std = float(effluent(truth).max() * np.exp(rng.uniform(np.log(0.005), np.log(0.03))))
        return cls(names, truth, std, seed % 3 == 0, std * rng.standard_normal(len(TIMES)))

    def log_likelihood(self, logs):
        measured, squares = effluent(self.truth) + self.noise, np.empty(len(logs))
        for first in range(0, len(logs), 256):
            values = dict(zip(self.names, np.exp(logs[first : first + 256].T)[..., None], strict=True))
            squares[first : first + 256] = ((effluent(self.truth | values) - measured) ** 2).sum(axis=1)
        return -squares / (2 * self.std**2) if self.known_noise else -len(TIMES) / 2 * np.log(squares)

    def case(self, file):
        """Both sides get the same noise on their own true curve, so that the error of the mesh cancels."""
        true, data = self.truth, {"file": str(file), "time": "t", "measured": "c", "value": "u1", "at": [LENGTH]}
        tables = {
            "parameters": {"feed": true["feed"]},
            "mesh": {"shape": "interval", "size": [LENGTH], "cells": [50]},
            "time": {"end": TIMES[-1], "step": 0.025, "scheme": "bdf2"},
            "medium": {"porosity": 0.4, "darcy_flux": [0.4 * SPEED]},
            "model": {"species": 1},
            "sites": {"two": {"A": true["two_A1"], "B": true["two_B1"]}},
            "boundary": {"left": {"u": {"inflow": f"feed * pulse(t, 0, {PULSE})"}}, "right": {"u": "outflow"}},
            "quantities": {"effluent": {"value": "u1", "at": [LENGTH]}},
        }
        keys = {"A1": "model.A", "B1": "model.B", "decay1": "model.decay", "feed": "parameters.feed"}
        keys |= {"two_A1": "sites.two.A", "two_B1": "sites.two.B"}
        keys |= {"dispersivity": "medium.dispersivity", "retardation1": "medium.retardation"}
        case = thermo_fd.load_case(tables, {keys[name]: value for name, value in true.items()})
        clean = np.array([at.quantities["effluent"] for at in thermo_fd.Simulation(case).solve(time=TIMES)])
        np.savetxt(file, np.column_stack([TIMES, clean + self.noise]), delimiter=",", header="t,c", comments="")
        bounds = {name: dict(zip(("min", "max"), NUMBERS[name][2], strict=True)) for name in self.names}
        fit = {"observations": [data | ({"std": self.std} if self.known_noise else {})]}
        fit["estimate"] = {"parameters": bounds, "posterior": True, "refine": False}
        starts = {keys[name]: NUMBERS[name][0] for name in self.names}
        return thermo_fd.load_case(case, fit | starts), np.abs(clean - effluent(true)).max() / clean.max()


def nested_sampling(problem, rng, live):
    """Draws of the logarithms. Each pass drops the worse half, and refills it by differential evolution."""
    lower, upper = np.log([NUMBERS[name][2] for name in problem.names]).T
    points = rng.uniform(lower, upper, (live, len(lower)))
    heights, dead, log_weights, half = problem.log_likelihood(points), [], [], live // 2
    # It ends when the live points, at the best one's likelihood, would weigh less than the dead.
    while not dead or heights.max() + np.log(live / 2 ** len(dead)) > np.logaddexp.reduce(log_weights, axis=None):
        order = np.argsort(heights)
        dead.append(points[order[:half]])
        log_weights.append(heights[order[:half]] - (len(dead) - 1) * np.log(2))
        floor, kept, kept_heights = heights[order[half - 1]], points[order[half:]], heights[order[half:]]
        points, heights = kept.copy(), kept_heights.copy()
        for _ in range(len(lower) ** 2 // 2 + 3 * len(lower)):
            step = (kept[rng.permutation(half)] - kept[rng.permutation(half)]) * 20 ** -rng.random((half, 1))
            # A third of the steps are along a few axes, which is how arms run to a bound.
            step *= (rng.random((half, 1)) < 0.67) | (rng.random(step.shape) < 1.5 / len(lower))
            trial = points + step
            tried = np.flatnonzero(((lower < trial) & (trial < upper)).all(axis=1) & step.any(axis=1))
            found = problem.log_likelihood(trial[tried])
            points[tried[found > floor]], heights[tried[found > floor]] = (
                trial[tried[found > floor]],
                found[found > floor],
            )
        points, heights = np.vstack([kept, points]), np.concatenate([kept_heights, heights])
    log_weights = np.concatenate([*log_weights, heights - len(dead) * np.log(2)])
    weights = np.exp(log_weights - log_weights.max())
    return rng.choice(np.vstack([*dead, points]), DRAWS, p=weights / weights.sum())


def distributions(draws, at):
    """Each marginal's distribution function, over (parameter, point)."""
    return np.array([np.sort(own).searchsorted(x) / len(own) for own, x in zip(draws.T, at.T, strict=True)])


def standard_error(runs):
    shares = [distributions(run, runs[0][:500]) for run in runs]
    return np.std(shares, axis=0, ddof=1).max() / np.sqrt(len(runs))


def reference(problem, seed, live, file, worst):
    """The pooled draws of several runs, and their standard error. They do not depend on thermo_fd, so they are kept."""
    runs = list(np.load(file)["arr_0"].reshape(-1, DRAWS, len(problem.names))) if file.exists() else []
    while len(runs) < 3 or standard_error(runs) > (AIMED_ERROR if len(runs) < USUAL_RUNS else worst):
        runs.append(nested_sampling(problem, np.random.default_rng([seed, len(runs)]), live))
        np.savez(file, np.vstack(runs))
    return np.vstack(runs), standard_error(runs)


def compared(seed, folder, quick):
    """One row of the table."""
    problem, kept = Problem.drawn(seed), folder / f"reference_{seed}{'_quick' * quick}.npz"
    case, mesh_error = problem.case(folder.absolute() / f"synthetic_{seed}.csv")
    started = time.process_time()
    fit = thermo_fd.estimate(case)
    seconds, about, draws = time.process_time() - started, fit["posterior"], np.log(fit.arrays["posterior_draws"])
    np.save(folder / f"draws_{seed}.npy", draws)
    for worst in (WORST_ERROR, AIMED_ERROR):
        exact, error = reference(problem, seed, 2000 if quick else 4000, kept, worst)
        distance = np.abs(distributions(draws, draws) - distributions(exact, draws)).max()
        if not about["converged"] or abs(distance - LIMIT) > error:
            break
    # The data cannot separate the numbers if the central 90% of one of them spans over a decade.
    decades = np.ptp(np.quantile(exact, [0.05, 0.95], axis=0), axis=0).max() / np.log(10)
    print(
        f"{seed}: {', '.join(problem.names)}: distance {distance:.3f}, {'not ' * (not about['converged'])}converged, "
        f"{about['runs']} runs, {about['solves']} solves, {seconds:.0f} s",
        flush=True,
    )
    return seed, len(problem.names), decades, distance, about["converged"], about["solves"], seconds, error, mesh_error


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--out", type=Path, default=Path("results/posterior_agreement"), help="the folder for the figure and the table"
)
parser.add_argument("--quick", action="store_true", help="a small version")
parser.add_argument(
    "--problems", type=int, nargs="+", metavar="N", help="run these, of 0 to 29, and keep the table's other rows"
)
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)
warnings.simplefilter("ignore", thermo_fd.ResultWarning)

header = "seed,numbers,decades,distance,converged,solves,seconds,reference_error,mesh_error"
file, rows = options.out / "posterior_agreement.csv", {}
if options.problems and file.exists():
    rows = {int(row[0]): row for row in np.loadtxt(file, delimiter=",", skiprows=1, ndmin=2)}
for seed in options.problems or range(2 if options.quick else 30):
    rows[seed] = compared(seed, options.out, options.quick)
    np.savetxt(file, [rows[k] for k in sorted(rows)], "%.4g", ",", header=header, comments="")

table = dict(zip(header.split(","), np.array(list(rows.values()), dtype=float).T, strict=True))
converged = table["converged"] > 0
print(
    f"{converged.sum()} of {len(rows)} say that they have converged, and the worst of them is "
    f"{table['distance'][converged].max(initial=0):.3f} from its reference. "
    f"In {np.sum(table['decades'] > 1)}, a number is uncertain by over a decade."
)
figure, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
axes.plot(table["numbers"][converged], table["distance"][converged], "o", label="converged")
axes.plot(table["numbers"][~converged], table["distance"][~converged], "x", label="says that it has not")
axes.axhline(LIMIT, color="grey", linestyle=":")
axes.set(xlabel="numbers fitted", ylabel="Kolmogorov distance of the worst marginal", ylim=(0, None))
axes.legend()
figure.savefig(options.out / "posterior_agreement.png")
