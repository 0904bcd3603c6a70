"""Cases with size classes. Dots in a key are written as double underscores."""

from support import changed

MONOMERS = "step(1.5 - i)"
FRACTAL = "(i^(1/df) + j^(1/df)) * (i^(-1/df) + j^(-1/df))"


def vessel(**overrides):
    moments = {"number": "sum(u)", "mass": "sum(i * u)", "second": "sum(i^2 * u)"}
    tables = {
        "time": {"end": 1, "step": 0.01, "scheme": "bdf2"},
        "sizes": {"largest": 1e6},
        "aggregation": {},
        "initial": {"u": MONOMERS},
        "quantities": {name: {"value": formula} for name, formula in moments.items()},
        "accuracy": {"check": False},
    }
    return changed(tables, **overrides)


def sized_column(without=(), **overrides):
    """Every term that depends on the size, with parameters in the kernel, in a sum and in the data."""
    tables = {
        "parameters": {"df": 1.8, "median": 3.0, "cover": 0.5},
        "definitions": {"area": "i^(2 / 3)", "covered": "cover * sum(area * v)"},
        "mesh": {"shape": "interval", "size": [1], "cells": [12]},
        "time": {"end": 1, "step": 0.01, "scheme": "bdf2"},
        "sizes": {"largest": 300, "per_doubling": 2},
        "model": {"D": "0.1 + 0.1 / i", "velocity": 1, "A": "0.3 * i^0.3 * (1 - covered)", "B": 0.2},
        "aggregation": {"kernel": FRACTAL, "rate": 2, "breakup": "0.2 * i^0.4"},
        "boundary": {
            "left": {"u": {"inflow": "exp(-log(i / median)^2) / i^2 * pulse(t, 0, 0.7)"}},
            "right": {"u": "outflow"},
        },
        "quantities": {
            "number": {"integral": "sum(u)"},
            "deposited": {"integral": "sum(i * v)"},
            "mean": {"value": "sum(i^2 * v) / (1e-9 + sum(i * v))", "at": [0.5]},
            "passed": {"flux": "sum(i * u)", "through": "right", "cumulative": True},
        },
        "accuracy": {"check": False},
    }
    return changed({name: table for name, table in tables.items() if name not in without}, **overrides)
