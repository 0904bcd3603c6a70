"""Values with units, and the dimension of each key."""

import copy
import pickle

import numpy as np
import pytest
from support import box, changed, column, python, said

import thermo_fd
from thermo_fd import InputError
from thermo_fd.results.stores import fingerprint

BASE = {"length": "cm", "time": "h", "mass": "mg"}
# Each value has its right unit, and none is in the base units.
AQUIFER = {
    "units": {"base": BASE | {"temperature": "degC"}},
    "parameters": {"feed": "5 mg/L", "pump": "0.2 mL/min"},
    "mesh": {"shape": "rectangle", "size": ["0.1 m", "50 mm"], "origin": ["1 mm", "0 m"], "cells": [8, 4]},
    "time": {"end": "30 min", "step": "300 s"},
    "mollifier": {"radius": "30 mm"},
    "model": {
        **{"species": 2, "K": "1e-7 m^2/s", "D": ["1e-9 m2/s", "0.01 cm²/min"], "T": "1e-9 m^2 L/(s g)"},
        **{"F": "1e-12 m^2/s/K", "A": "0.01 1/min", "B": "2 d-1", "capacity": "2 g/L", "decay": "1 1/d"},
        **{"deposit_decay": "1 1/d"},
    },
    "aggregation": {"rate": "1 L/(g min)", "breakup": "1 d⁻¹"},
    "medium": {
        **{"porosity": "40 %", "dispersivity": ["5 mm", "1 mm"], "deposit_volume": "1 mL/g"},
        **{"sorbed_decay": "1 1/d", "heat_capacity": "70 %", "heat_dispersivity": "2 mm"},
    },
    "flow": {"conductivity": "1 m/d", "source": "1e-3 1/d"},
    "wells": {"PW 2": {"at": ["50 mm", "20 mm"], "radius": "15 mm", "rate": "1 cm^2/min", "u": "2 µg/mL"}},
    "sites": {"strained": {"A": "1 1/d", "initial": "3 ug/ml", "source": "1 mg/L/d"}},
    "solutes": {"tracer": {"D": "1e-9 m^2/s", "initial": "20 CFU/L"}},
    "initial": {"theta": "20 °C", "u": "1 mg/L"},
    "source": {"theta": "1 K/d", "u": "1 mg/(L d)"},
    "boundary": {
        "left": {"head": {"flux": "1 mm/min"}, "u": {"inflow": "1 g/m^3"}, "theta": {"flux": "1 K m/d"}},
        "top": {"head": {"rate": "1 mm^2/s"}},
        "right": {"head": {"value": "1 mm"}, "u": "outflow", "tracer": {"value": "1 1/L"}},
    },
    "quantities": {"probe": {"value": "u1", "at": ["40 mm", "10 mm"], "time": "20 min"}},
    "uncertain": {
        "A1": {"distribution": "lognormal", "median": "1 1/d", "sigma": 0.1, "correlation_length": "20 mm"},
        "PW 2_rate": {"distribution": "uniform", "min": "1 mm^2/s", "max": "2 mm^2/s"},
    },
    "uq": {"thresholds": {"probe": "1 mg/L"}},
    "estimate": {"parameters": {"D1": {"min": "1e-10 m^2/s"}, "pump": {"max": "1 L/d"}}},
    "observations": [
        {"data": {"c": [1]}, "time": "20 min", "measured": "c", "value": "u1", "at": ["20 mm", "10 mm"]}
        | {"std": "1 µg/L", "detection_limit": "2 µg/L"}
    ],
}


def with_units(value, path=()):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from with_units(item, (*path, key))
    elif isinstance(value, str) and " " in value and path[0] != "parameters":
        yield path


def lab(**overrides):
    return changed(thermo_fd.example("lab_units"), **overrides)


@pytest.mark.parametrize(
    ("written", "number"),
    [
        *[
            ("2 mL/min", 120),
            ("2 ml / min", 120),
            ("36 1/h", 36),
            ("1 1/min", 60),
            ("-1.5e-2 m", -1.5),
            ("600 min", 10),
        ],
        *[("3 µg/L", 3e-6), ("3 μg/l", 3e-6), ("3 ug L-1", 3e-6), ("3 µg·L⁻¹", 3e-6), ("1e-9 m**2/s", 0.036)],
        *[("5 %", 0.05), ("2 mg/kg", 2e-6), ("1e6 particles/L", 1000), ("40 CFU per mL", 40), ("1 ft/day", 1.27)],
    ],
)
def test_a_value_is_converted_to_the_base_units(written, number):
    assert column(units__base=BASE, parameters__p=written).parameters["p"] == number


def test_a_coefficient_with_a_unit_is_a_parameter():
    case = changed(AQUIFER)
    assert [case.parameters[name] for name in ("D2", "A1", "PW 2_rate", "porosity")] == [0.6, 0.6, 60, 0.4]
    assert (case.time.end, case.wells[0].at, case.settings.uq.thresholds) == (0.5, (5, 2), {"probe": 0.001})
    assert pickle.loads(pickle.dumps(case.units)).labels["PW 2_rate"] == "cm²/h"


@pytest.mark.parametrize("path", list(with_units(AQUIFER)), ids=str)
def test_a_wrong_dimension_is_refused_by_its_key(path):
    tables = inner = copy.deepcopy(AQUIFER)
    for key in path[:-1]:
        inner = inner[key]
    inner[path[-1]] = inner[path[-1]].replace(" ", " h^2*cm^2*", 1)
    with pytest.raises(InputError, match="but this must be") as refusal:
        thermo_fd.load_case(tables)
    assert str(refusal.value).startswith(".".join(map(str, path[:-1] if isinstance(path[-1], int) else path)))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"model__D": "1 cm/h"}, r"model.D: '1 cm/h' is length/time, but this must be length²/time, as in cm²/min"),
        ({"parameters__area": "6 cm"}, "medium.darcy_flux: 'pump / area' is length²/time"),
        ({"definitions__d": "1 cm/h", "model__D": "d"}, "model.D: 'd' is length/time"),
        ({"parameters__feed": "5 cm/h"}, "boundary.left.u.inflow"),
        ({"initial__u": "5 CFU/mL"}, "boundary.left.u.inflow: .* is mass/length³, but this must be 1/length³"),
        ({"output__checkpoint_seconds": "5 s"}, "output.checkpoint_seconds: '5 s' is time, but this must be a pure"),
        ({"parameters__feed": "5 mM"}, "parameters.feed: .* Give units.base.amount"),
        ({"parameters__feed": "5 ppm"}, "by mass or by volume"),
        ({"parameters__feed": "5 Mg/L"}, "M for mega"),
        ({"source__u": "5 mg/L h"}, "two readings"),
        ({"parameters__feed": "5 glugs"}, "parameters.feed: in '5 glugs', 'glugs' is not a unit"),
        ({"parameters__feed": "5 m**9**9**9"}, "is not a unit"),
        ({"initial__u": "5 mg/L * x"}, "initial.u: .* give it to a parameter"),
        ({"model__A": "0.5 /h"}, 'model.A: .* as in "36 1/h"'),
        ({"initial__theta": "20 degC"}, "initial.theta: .* a temperature is not converted"),
        ({"initial__theta": "293 K", "units__base__temperature": "°C"}, "a temperature is not converted"),
        ({"units__base__length": "h"}, "units.base.length: expected a unit of length"),
        ({"units__base": {"length": "m"}}, "units.base.time: it is required"),
        ({"units": {}}, r"parameters.pump: .* A unit needs \[units.base\]"),
        ({"experiments__a__units__base": BASE}, "experiments.a.units.base"),
        ({"observations__0__time_unit": "h"}, "time_unit: it is the case's own unit of time"),
    ],
)
def test_a_unit_that_cannot_be_right_is_refused(overrides, message):
    with pytest.raises(InputError, match=message):
        lab(**overrides)


def test_a_name_that_looks_like_a_value_stays_text():
    data = {"t": [1.0], "5 cm": [0.5]}
    source = {"data": data, "time": "t", "measured": "5 cm", "value": "u1", "at": [5], "label": "5 cm"}
    case = lab(observations=[source | {"experiment": "2 mM"}], experiments={"2 mM": {}}, labels={"x": "1 m"})
    assert thermo_fd.check(case)["observations"][0].items() >= {"label": "5 cm", "experiment": "2 mM"}.items()
    assert column(parameters__base=1, model__K="base", units={"base": "1/h"}).units.labels == {"base": "1/h"}


def test_the_labs_units_give_the_fit_of_the_same_case_in_si(tmp_path):
    folder = thermo_fd.example("sand_column").parent
    hours, feed, rate = 3600, 0.05, {"min": 0.001 / 3600, "max": 10 / 3600}
    effluent = {"time": f"{hours} * hours", "measured": f"{feed} * c_over_c0", "value": "u1", "at": [0.2]}
    profile = {"time": 10 * hours, "measured": f"{feed} * retained", "value": "v1 + strained1", "residual": "log"}
    si = {
        "parameters": {"straining": 1 / hours, "exponent": 0.4},
        "mesh": box(100) | {"size": [0.2]},
        "time": {"end": 10 * hours, "step": 90, "scheme": "bdf2"},
        "medium": {"porosity": 0.38, "darcy_flux": [0.038 / hours], "dispersivity": 0.004},
        "model": {"species": 1, "A": 0.1 / hours, "B": 0.2 / hours},
        "sites": {"strained": {"A": "straining * (1 + x / 0.005)^(-exponent)"}},
        "boundary": {"left": {"u": {"inflow": f"{feed} * pulse(t, 0, {3 * hours})"}}, "right": {"u": "outflow"}},
        "observations": [
            effluent | {"file": folder / "sand_effluent_synthetic.csv"},
            profile | {"file": folder / "sand_profile_synthetic.csv", "at": ["top_cm/100"], "to": ["bottom_cm/100"]},
        ],
        "estimate": {
            "noise_levels": "each",
            "parameters": {"A1": rate, "B1": rate, "straining": rate | {"max": 100 / hours}},
        },
    }
    expected = thermo_fd.estimate(changed(si, estimate__parameters__exponent={"min": 0.01, "max": 2}))["estimates"]
    in_si = lab(units={"base": {"length": "m", "time": "s", "mass": "kg"}})
    for result, seconds in ((thermo_fd.estimate(in_si), 1), (fit := thermo_fd.estimate(lab(), tmp_path), 60)):
        for name, entry in result["estimates"].items():
            scale = 1 if name == "exponent" else seconds
            # In other units the search takes another path, so it stops elsewhere within its tolerance.
            margin = expected[name]["std"] * (2e-3 if seconds > 1 else 1e-8)
            assert entry["value"] / scale == pytest.approx(expected[name]["value"], rel=0, abs=margin), name
            assert entry["std"] / scale == pytest.approx(expected[name]["std"], rel=0, abs=margin), name
    assert list(fit.tables()["estimates"]["unit"][:3]) == ["1/min"] * 3 and not fit.warnings
    labels = {(axes.get_xlabel(), axes.get_ylabel()) for axes in fit.figures()["fits"].axes}
    assert any("(min)" in x and "(mg/L)" in y for x, y in labels), labels
    with pytest.raises(InputError, match="uq.fit: its estimates have the base unit µg for mass"):
        thermo_fd.uq(changed(in_si, uq__fit=str(tmp_path)))
    with pytest.raises(InputError, match="uq.fit: its estimates are in the base units"):
        thermo_fd.uq(column(uq__fit=str(tmp_path)))


def test_results_get_their_units():
    quantities = {
        "water": {"flux": "water", "through": "PW 2"},
        "sampled": {"concentration": "u1", "through": "right"},
        "passed": {"flux": "tracer", "through": "right", "cumulative": True},
        "ratio": {"formula": "sampled / feed"},
        "speed": {"formula": "water / held"},
        "held": {"integral": "v1 + 2 * v2"},
        "scaled": {"integral": "1000 * u1"},
    }
    case = changed(AQUIFER, quantities=quantities, uq={}, units__scaled="µg/cm")
    expected = {"water": "cm²/h", "sampled": "mg/cm³", "passed": "1/cm", "ratio": None, "speed": "cm³/(mg h)"}
    expected |= {"held": "mg/cm", "scaled": "µg/cm", "t": "h", "y": "cm", "theta": "degC", "head": "cm"}
    assert {name: case.units.labels.get(name) for name in expected} == expected and not case.units.remarks
    assert thermo_fd.load_case(case.resolved).units.labels == case.units.labels


def test_a_label_that_is_not_the_base_unit_is_replaced_with_a_warning():
    result = thermo_fd.check(lab(units__t="h", units__u="g/L", observations__0__unit="g/L"))
    assert result["case"]["units"].items() >= {"t": "min", "u": "µg/cm³"}.items()
    assert said(result, "units.t: 'h' converts nothing") and said(result, "observations.0.unit: 'g/L' converts")


def test_other_base_units_are_another_problem():
    walls = {"left": {"u": {"inflow": "1 mg/L"}}}
    first, second = (column(units__base=BASE | {"mass": mass}, boundary=walls) for mass in ("mg", "g"))
    assert fingerprint(first) != fingerprint(second)


def test_a_speed_with_a_unit_reaches_the_formulas_that_read_it():
    case = lab(medium__darcy_flux=["6 cm/h"], quantities={"q": {"value": "darcy_speed", "at": [1]}}, time__end=1)
    assert np.isclose(thermo_fd.Simulation(case).solve().quantities["q"], 0.1)


def test_a_case_with_no_units_does_not_import_pint():
    code = "import sys, thermo_fd as t; t.check(t.example('sand_column')); assert 'pint' not in sys.modules"
    python("-c", f"{code}; t.check(t.example('lab_units')); assert 'pint' in sys.modules")
