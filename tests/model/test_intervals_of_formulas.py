"""An enclosure must hold every value, and the subdivision must integrate what it finds."""

import numpy as np
import pytest

from thermo_fd.model.formulas.expressions import Curve
from thermo_fd.model.formulas.parser import FUNCTIONS, Vocabulary, parse
from thermo_fd.model.quadrature.intervals import Enclosures, Interval
from thermo_fd.model.quadrature.subdivision import Judge, boxes_of, functions_in, gauss_points, subdivided

KNOTS, VALUES = np.array([-1, -0.2, 0.1, 0.15, 2]), np.array([0, 3, -1, 4, 1.0])
CURVES = {"line": Curve("line", KNOTS, VALUES, False), "stairs": Curve("stairs", KNOTS, VALUES, True)}
NAMES = Vocabulary(frozenset("xy"), curves=CURVES)
ARGUMENTS = {**dict.fromkeys(("atan2", "min", "max", "pow"), "x, y"), "pulse": "x, y, 1"}
FORMULAS = [
    *(f"{name}({ARGUMENTS.get(name, 'x')})" for name in (*FUNCTIONS, *CURVES) if name != "region"),
    *("x * y - x", "x / y", "x^2", "x^3", "x^-2", "x^-1", "x^0.5", "x^-0.5", "2^x"),
]


@pytest.mark.parametrize("text", FORMULAS)
def test_an_enclosure_holds_every_value(text):
    rng, formula = np.random.default_rng(0), parse(text, NAMES, "key")
    low, lengths = rng.uniform(-4, 4, (2, 500)), 10 ** rng.uniform(-3, 1, (2, 500))
    least, most = Enclosures(dict(zip("xy", map(Interval, low, low + lengths), strict=True)))(formula)
    values = formula.evaluate(dict(zip("xy", (low + lengths * rng.random((200, 2, 500))).swapaxes(0, 1), strict=True)))
    slack = 1e-12 * (1 + np.abs(values))
    assert (~np.isfinite(values) | ((least - slack <= values) & (values <= most + slack))).all()
    assert np.nanmedian((most - least)[lengths.max(axis=0) < 0.01]) < 0.1


@pytest.mark.parametrize(
    ("text", "integral"),
    [
        ("exp(-((x - 0.3137) / 1e-6)^2) / 1e-6", np.sqrt(np.pi)),
        ("1e-5 / ((x - 0.5)^2 + 1e-10)", np.pi),
        ("1e7 * pulse(x^2, 0.25, 0.25 + 1e-7)", 1),
        ("1e8 * max(0, 1e-4 - abs(x - 0.77))", 1),
    ],
)
def test_a_narrow_feature_is_found_and_integrated(text, integral):
    formula, cells = parse(text, NAMES, "key"), (np.arange(10)[:, None, None] + np.array([[0], [1]])) / 10
    judge = Judge(functions_in([formula], "x", ()), "x", {})
    assert judge.rough_on(boxes_of(cells)).any()
    pieces = subdivided(cells, judge, 1000, 30)
    means = formula.evaluate({"x": gauss_points(pieces)[..., 0]}).mean(axis=1)
    assert means @ pieces.shares / 10 == pytest.approx(integral, rel=0.01)


def test_smooth_data_are_not_rough():
    formula, cells = parse("sin(2 * pi * x) + x^2 * exp(-3 * x)", NAMES, "key"), np.linspace(0, 1, 11)
    judge = Judge(functions_in([formula], "x", ()), "x", {})
    assert not judge.rough_on(Interval(cells[:-1, None], cells[1:, None])).any()
