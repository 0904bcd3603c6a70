"""Synthetic campaigns, from the closed form of a column."""

import numpy as np

import thermo_fd


def effluent(times, speed, dispersivity, R, A, pulse, length=10.0):
    """A flux inlet and a free outlet, by inverting the Laplace transform along a vertical line."""
    period, D = 4 * np.max(times), dispersivity * speed
    s = (12 + 2j * np.pi * (np.arange(1500) + 0.5)) / period
    root, half = np.sqrt(1 + 4 * D * (R * s + A) / speed**2), speed * length / (2 * D)
    passed = 4 * root * np.exp(half * (1 - root)) / ((1 + root) ** 2 - (1 - root) ** 2 * np.exp(-2 * half * root))
    return 2 / period * (np.exp(np.outer(times, s)) @ (passed * (1 - np.exp(-s * pulse)) / s)).real


def table(names, rows=20, noise=0.01, seed=0):
    """The runs differ in their speed and their rate. R is 1.5, and the dispersivity 0.5."""
    rng, times, parts = np.random.default_rng(seed), np.linspace(0, 8, rows + 1)[1:], []
    for k, name in enumerate(names):
        speed, rate = 4 + k % 3, 0.05 * (1 + k % 7)
        c = effluent(times, speed, 0.5, 1.5, rate, 2) + noise * rng.standard_normal(rows)
        parts.append({"run": [name] * rows, "flow": [speed] * rows, "t": times, "c": c})
    return {column: np.concatenate([part[column] for part in parts]) for column in parts[0]}


def campaign(data, source=None, **overrides):
    observed = {"by": "run", "set": {"speed": "flow"}, "time": "t", "measured": "c", "value": "u1", "at": [10]}
    observed |= {"file": data} if isinstance(data, str) else {"data": data}
    tables = {
        "parameters": {"speed": 5, "R": 1.2},
        "mesh": {"shape": "interval", "size": [10], "cells": [50]},
        "time": {"end": 8, "step": 0.04, "scheme": "bdf2"},
        "medium": {"porosity": 0.4, "dispersivity": 0.4, "retardation": "R"},
        "model": {"species": 1, "velocity": ["speed"], "A": 0.1},
        "boundary": {"left": {"u": {"inflow": "pulse(t, 0, 2)"}}, "right": {"u": "outflow"}},
        "observations": [{key: value for key, value in (observed | (source or {})).items() if value is not None}],
        "estimate": {
            "refine": False,
            "parameters": {
                "R": {"min": 1, "max": 5},
                "dispersivity": {"min": 0.01, "max": 5},
                "A1": {"min": 0.001, "max": 10, "each": True},
            },
        },
    }
    return thermo_fd.load_case(tables, {key.replace("__", "."): value for key, value in overrides.items()})
