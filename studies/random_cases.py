"""What must hold for any case, tried on seeded cases from the whole grammar, from public quantities alone.

What is fed is what left, stayed or decayed. A uniform tracer stays uniform. Other units give the same answer.
The error bar covers a far finer run. Each case is written in the units L, T and C of length, time and concentration.
"""

import argparse
import itertools
import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import thermo_fd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("results/random_cases"), help="the folder for the results")
parser.add_argument("--quick", action="store_true", help="a small version")
parser.add_argument("--seeds", type=int, nargs="+", help="the cases to draw")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)
warnings.simplefilter("ignore", thermo_fd.ResultWarning)


class Draw:
    """A case in the making. `held` and `lost` list what is stored and what decays, per volume of pore water."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.dimension, self.species = self.pick(1, 1, 1, 2, 2, 3), self.pick(1, 1, 2, 3)
        self.keys, self.features, self.held, self.lost = {}, [], ["u", "v"], []
        self.walls = ["left", "right", "bottom", "top", "back", "front"][: 2 * self.dimension]
        # A quantity integrates a nonlinear formula by Gauss points, and the steps by the vertices.
        self.is_linear = True

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def number(self, low, high):
        return f"{np.exp(self.rng.uniform(np.log(low), np.log(high))):.3g}"

    def rate(self, low=0.1, high=3):
        return f"{self.number(low, high)} / T"

    def in_monomers(self, formulas):
        """The sum over the sizes of formulas in u, v and strained."""
        terms = [f"({formula})" for formula in formulas] or ["0"]
        if "sizes" in self.keys:
            return f"porosity * sum(i * ({' + '.join(terms)}))"
        by_size = (f"{i} * ({' + '.join(terms)})" for i in range(1, self.species + 1))
        for name in ("u", "v", "strained"):
            by_size = [re.sub(rf"\b{name}\b", f"{name}{i}", text) for i, text in enumerate(by_size, 1)]
        return f"porosity * ({' + '.join(by_size)})"


def column(draw):
    """Every case: a fed column, slab or box, with a tracer that starts as it is fed."""
    across, cells = draw.dimension - 1, {1: [48], 2: [24, 4], 3: [16, 4, 4]}[draw.dimension]
    feed = draw.pick("pulse(t, 0, 0.4 * T)", "feed(t / T)", "1 - exp(-8 * t / T)")
    draw.keys |= {
        "mesh": {"shape": ("interval", "rectangle", "box")[across], "size": ["L", *["L / 4"] * across], "cells": cells},
        "time": {"end": "T", "step": "T / 48", "scheme": draw.pick("euler", "bdf2", "bdf2")},
        "curves.feed.points": [[0, 0], [0.25, 1], [0.75, 0.2]],
        "medium.porosity": draw.pick(0.35, "0.45 - 0.15 * step(x / L - 0.5)"),
        "medium.darcy_flux": [f"{draw.number(0.3, 0.8)} * L / T{' * (1 + 2 * y / L)' * bool(across)}", *[0] * across],
        "medium.dispersivity": [f"{draw.number(0.04, 0.2)} * L", "0.01 * L"],
        "model": {"species": draw.species, "K": "0.2 * L^2 / T", "D": f"{draw.number(1e-3, 0.05)} * L^2 / T / i"},
        "solutes.tracer": {"D": "0.01 * L^2 / T", "initial": "C"},
        **{f"boundary.{wall}": {"u": "no-flux"} for wall in draw.walls},
        "boundary.left": {"u": {draw.pick("inflow", "value"): f"C * ({feed}) / i^2"}, "tracer": {"inflow": "C"}},
        "boundary.right": {"u": "outflow", "tracer": "outflow"},
    }


def deposition(draw):
    draw.keys |= {"model.A": f"{draw.rate()} * {draw.pick('1', 'i', '(1 + v / C)')}", "model.B": draw.rate(0.01, 1)}


def blocking(draw):
    draw.keys |= {"model.A": draw.rate(), "model.capacity": f"{draw.number(0.3, 3)} * C"}
    draw.keys["time.blocking"] = draw.pick("explicit", "implicit")


def straining(draw):
    draw.keys["sites.strained"] = {"A": f"{draw.rate()} * (1 + 20 * x / L)^(-0.4)", "decay": (rate := draw.rate())}
    draw.held.append("strained")
    draw.lost.append(f"{rate} * strained")


def decay(draw):
    draw.keys |= {"model.decay": (mobile := draw.rate()), "model.deposit_decay": (deposited := draw.rate())}
    draw.lost += [f"{mobile} * u", f"{deposited} * v"]


def retardation(draw):
    extra = draw.pick(draw.number(0.2, 2), "t / T", "salt / C")
    draw.keys |= {"medium.retardation": f"1 + {extra}", "solutes.salt": {"D": "0.02 * L^2 / T", "initial": "C"}}
    draw.keys |= {"boundary.left.salt": {"inflow": "C * exp(-3 * t / T)"}, "boundary.right.salt": "outflow"}
    draw.held.append(f"{extra} * u")
    draw.is_linear &= "salt" not in extra


def isotherm(draw):
    size = draw.number(0.2, 2)
    sorbed = draw.pick(f"{size} * C * abs(u / C)^{draw.number(0.4, 1.8)}", f"{size} * u / (1 + 3 * abs(u1) / C)")
    draw.keys |= {"medium.sorbed": sorbed, "solutes.tracer.sorbed": "C * sqrt(tracer / C)"}
    draw.held.append(sorbed)
    draw.is_linear = False


def aggregation(draw):
    kernel = draw.pick("constant", "brownian", "shear", "(i + j)^0.5")
    draw.keys["aggregation"] = {"kernel": kernel, "rate": f"{draw.rate(0.05, 0.4)} / C", "breakup": draw.rate()}


def soret(draw):
    draw.keys |= {"model.coupling": "conservative", "model.F": f"{draw.number(0.005, 0.05)} * L^2 / T"}
    draw.keys |= {"model.T": "0.01 * L^2 / T / C", "boundary.left.theta": {"value": "1 + t / T"}, "initial.theta": 1}
    draw.keys |= {"model.advect_heat": draw.pick(True, False), **draw.pick({}, {"mollifier.radius": "0.3 * L"})}


def spill(draw):
    draw.keys |= {"definitions.spot": "exp(-(8 * x / L - 3)^2)", "initial.u": "C * spot / i", "initial.v": "0.1 * C"}
    draw.keys["source.u"] = "0.3 * C * x / L / T"
    draw.lost.append("-0.3 * C * x / L / T")


def numerics(draw):
    draw.keys |= draw.pick({"time.grading": 3}, {"model.stabilisation": "supg"}, {"mesh.jumps": "averaged"})
    draw.is_linear &= "mesh.jumps" not in draw.keys


def solved_flow(draw):
    """With a deposit that takes up pores, unless something is held in them beside the mobile colloids."""
    del draw.keys["medium.darcy_flux"]
    outlet = draw.pick({"value": 0}, {"value": "50 * L"})
    draw.keys["mesh.stretch"] = [
        draw.pick(1, 2) if "step" not in str(draw.keys["medium.porosity"]) else 1
    ] * draw.dimension
    draw.keys["flow.conductivity"] = (
        f"L / T * exp(sin(7 * x / L{' + 9 * y / L' * (draw.dimension > 1)})) / (1 + v1 / C)"
    )
    draw.keys |= {"boundary.left.head": {"flux": f"{draw.number(0.3, 0.8)} * L / T"}, "boundary.right.head": outlet}
    if not ({"retardation", "isotherm", "decay", "spill"} & set(draw.features)):
        draw.keys["medium.deposit_volume"] = "0.03 * i / C"
        draw.held[0], draw.is_linear = "free_porosity / porosity * u", False


def size_classes(draw):
    """Without what is written for one whole size: a formula that is not linear in a class, or a plain source."""
    if not {"isotherm", "spill", "solved_flow"} & set(draw.features) and draw.dimension < 3:
        del draw.keys["model"]["species"]
        draw.keys["sizes"], draw.species = {"largest": draw.pick(12, 40), "per_doubling": draw.pick(2, 4)}, 1
        if "model.A" in draw.keys:
            draw.keys["model.A"] = draw.keys["model.A"].replace("v / C", "sum(v) / C")
        draw.keys["boundary.left"]["u"] = {
            kind: f"{data} / i^2" for kind, data in draw.keys["boundary.left"]["u"].items()
        }


FEATURES = [deposition, blocking, straining, decay, retardation, isotherm, aggregation, soret, spill, numerics]
FEATURES += [solved_flow, size_classes]


def drawn(seed):
    draw = Draw(seed)
    column(draw)
    for feature in (feature for feature in FEATURES if draw.rng.random() < 0.4):
        feature(draw)
        draw.features.append(feature.__name__)
    volume = f"(C * L^{draw.dimension})"
    stock, sizes = f"{draw.in_monomers(draw.held)} / {volume}", range(1, draw.species + 1)
    quantities = {
        "start": {"integral": stock, "time": 0},
        "stayed": {"integral": stock},
        "decayed": {"integral": f"{draw.in_monomers(draw.lost)} / {volume}", "cumulative": True},
        "effluent": {"value": "u1 / C", "at": ["L", *["L / 8"] * (draw.dimension - 1)], "time": "0.75 * T"},
    }
    for wall, i in itertools.product(("left", "right"), sizes):
        quantities[f"{wall}_{i}"] = {
            "flux": "sum(i * u)" if "sizes" in draw.keys else f"u{i}",
            "through": wall,
            "cumulative": True,
        }
    keys = {**draw.keys, "quantities": quantities}
    return draw, thermo_fd.load_case({"parameters": {"L": 1, "T": 1, "C": 1}}, keys)


def imbalance(draw, result):
    """Over what is allowed: rounding, and the error bars where a quantity's own quadrature differs from the steps'."""
    weights = {"start": -1, "stayed": 1, "decayed": 1}
    weights |= {f"{wall}_{i}": i for wall in ("left", "right") for i in range(1, draw.species + 1)}
    terms = np.array([weight * result["quantities"][name] for name, weight in weights.items()])
    bars = sum(result["quantity_errors"][name]["value"] for name in ("start", "stayed", "decayed"))
    return abs(terms.sum()) / (1e-8 * np.abs(terms).max() + bars * (not draw.is_linear))


def in_other_units(draw, case):
    length, time, concentration = 10.0 ** draw.rng.integers((-4, -2, -9), (3, 7, 12))
    other = thermo_fd.load_case(case, {"parameters": {"L": length, "T": time, "C": concentration}})
    found, volume = thermo_fd.Simulation(other).solve().quantities, concentration * length**draw.dimension
    return {name: value / (volume if name.startswith(("left", "right")) else 1) for name, value in found.items()}


rows = []
for seed in options.seeds or range(4 if options.quick else 60):
    draw, case = drawn(seed)
    result = thermo_fd.run(case)
    values, levels = result["quantities"], 4 - draw.dimension
    finer = thermo_fd.load_case(case, {"mesh.refine": levels, "time.step": f"T / {48 * 2**levels}"})
    truth, converted = thermo_fd.Simulation(finer).solve().quantities, in_other_units(draw, case)
    size = max(map(abs, values.values()))
    covered = [abs(values[n] - truth[n]) <= e["value"] + 1e-9 * size for n, e in result["quantity_errors"].items()]
    units = max(abs(converted[name] - value) for name, value in values.items()) / size
    tracer = np.abs(result.arrays["tracer"] - 1).max()
    rows.append((seed, imbalance(draw, result), tracer, units, sum(covered), len(covered)))
    print("case {}: imbalance {:.1g} of that allowed, tracer {:.1g}, units {:.1g}, covered {} of {}".format(*rows[-1]))
    print(f"    {draw.dimension}D, {draw.species} species: {', '.join(draw.features)}", flush=True)

table = np.array(rows)
header = "seed,imbalance,tracer,units,covered,quantities"
np.savetxt(options.out / "random_cases.csv", table, "%.6g", ",", header=header, comments="")
print(f"The error bars cover {table[:, 4].sum():.0f} of {table[:, 5].sum():.0f} quantities.")
figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
for label, misses in {"balance": table[:, 1], "tracer": table[:, 2] / 1e-8, "units": table[:, 3] / 1e-8}.items():
    axes.semilogy(table[:, 0], np.maximum(misses, 1e-9), "o", label=label)
axes.axhline(1, color="black")
axes.set(xlabel="case", ylabel="miss, over what is allowed")
axes.legend()
figure.savefig(options.out / "random_cases.png")
