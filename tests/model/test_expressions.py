import math
import pickle
import random

import numpy as np
import pytest
from support import fault

import thermo_fd
from thermo_fd import InputError
from thermo_fd.arrays.derivatives import tangents
from thermo_fd.arrays.graph import SCALAR, Symbol, expand
from thermo_fd.arrays.program import Program
from thermo_fd.arrays.runner import Interpreter
from thermo_fd.fem.formulas import to_ufl
from thermo_fd.model.formulas.expressions import Expression, call
from thermo_fd.model.formulas.parser import parse
from thermo_fd.model.timing.edges import with_pulse_time


def value(text, x=0.3):
    return parse(text, {"x"}, "key").evaluate({"x": x})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2^3^2", 512),
        ("-2^2", -4),
        ("2*3^2", 18),
        ("2**-1", 0.5),
        ("8/4/2*3", 3),
        ("1-2-3", -4),
        ("1e-3 + .5", 0.501),
        ("max(1, 5, 2)", 5),
        ("pulse(1, 1, 2) + pulse(2, 1, 2)", 1),
    ],
)
def test_precedence_and_spelling(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "reference"),
    [
        *(
            (f"{name}(x)", getattr(math, name))
            for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
        ),
        *((f"{name}(x)", getattr(math, name)) for name in ("exp", "log", "log10", "sqrt", "erf", "erfc")),
        ("abs(-x) * sign(-x) * step(x)", lambda x: -x),
        ("atan2(x, 2) + min(x, 1) * max(x, 0) + ln(x)", lambda x: math.atan2(x, 2) + x * x + math.log(x)),
        ("x^x + pow(2, x) + x^-2 + x^1.5", lambda x: x**x + 2**x + x**-2 + x**1.5),
    ],
)
def test_numpy_and_ufl_agree_with_the_standard_library(text, reference):
    x = Symbol(SCALAR)
    outputs = [to_ufl(parse(text, {"x"}, "key"), lambda _: x)]
    for _ in range(2):
        outputs += tangents(outputs[-1:], {x: expand(1.0, SCALAR)})
    runner = Interpreter(Program([expand(output, SCALAR) for output in outputs], [x]))
    runner.bind({})
    found = np.ravel(runner(np.array([[0.3]])))
    low, middle, high = (reference(0.3 + shift) for shift in (-1e-4, 0, 1e-4))
    assert value(text) == pytest.approx(middle, rel=1e-13)
    assert found == pytest.approx([middle, (high - low) / 2e-4, (high - 2 * middle + low) / 1e-8], rel=1e-5, abs=1e-6)


def random_formula(rng, depth):
    """Text with no more brackets than it needs, its value, and how tightly it binds."""
    if depth == 0:
        number = round(rng.uniform(0.5, 2), 2)
        return rng.choice([("x", 0.3, 4), (str(number), number, 4)])
    (a, left, a_binds), (b, right, b_binds) = (random_formula(rng, rng.randrange(depth)) for _ in range(2))

    def inside(text, binds, needed):
        return text if binds >= needed else f"({text})"

    choices = [
        (f"{a} + {b}", left + right, 0),
        (f"{a}-{inside(b, b_binds, 1)}", left - right, 0),
        (f"{inside(a, a_binds, 1)}*{inside(b, b_binds, 1)}", left * right, 1),
        (f"-{inside(a, a_binds, 2)}", -left, 2),
        (f"{inside(a, a_binds, 4)} ^ 2", left**2, 3),
        (f"sin( {a} )", math.sin(left), 4),
    ]
    if abs(right) > 0.1:
        choices.append((f"{inside(a, a_binds, 1)}/{inside(b, b_binds, 2)}", left / right, 1))
    return rng.choice(choices)


def test_random_formulas_have_their_value():
    rng = random.Random(0)
    for _ in range(2000):
        text, expected, _ = random_formula(rng, 6)
        assert value(text) == pytest.approx(expected, rel=1e-9, abs=1e-9), text


def test_random_text_is_a_formula_or_an_input_error():
    rng, refused = random.Random(0), 0
    pieces = [
        "x",
        "1",
        "2.5e",
        ".",
        "(",
        ")",
        ",",
        "+",
        "-",
        "*",
        "^",
        "/",
        "sin",
        "pulse",
        " ",
        "'",
        "[",
        "_",
        "²",
        "٣",
        "\0",
        "pi",
    ]
    for _ in range(5000):
        try:
            assert np.ndim(value("".join(rng.choices(pieces, k=rng.randrange(7))))) == 0
        except InputError as error:
            refused += 1
            assert str(error).startswith("key: ")
    assert 3000 < refused < 5000


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "x.real",
        "[x]",
        "lambda: 1",
        "x if x else x",
        "(" * 500 + "x" + ")" * 500,
        "-" * 500 + "x",
        "x+" * 30000 + "x",
        "1e999",
        "sign(" * 40 + "x" + ")" * 40,
    ],
    ids=lambda text: text[:12],
)
def test_code_and_oversized_text_are_refused(text):
    with pytest.raises(InputError, match="key"):
        value(text)


def test_a_tower_of_powers_and_a_long_sum_are_quick():
    assert value("9^9^9^9^9") == np.inf
    assert value("+".join(["x"] * 20000)) == pytest.approx(6000)


def test_a_shared_part_is_dealt_with_once():
    def doubled(text):
        """Written out, it would have 2^60 parts."""
        tree = parse(text, {"t", "i"}, "key")
        for _ in range(60):
            tree = call("*", 0.5, call("+", tree, tree))
        return tree

    tree = doubled("t * i").substitute("i", Expression(3.0))
    assert float(tree.evaluate({"t": 2.0})) == 6
    facts = [tree == doubled("t * 3"), tree != doubled("t * 4"), hash(tree) == hash(doubled("t * 3"))]
    facts += [tree.is_affine_in(frozenset("t")), pickle.loads(pickle.dumps(tree)) == tree, len(list(tree.walk())) < 200]
    facts += ["t" not in with_pulse_time(doubled("pulse(t, 0, 1)"), ()).names]
    assert all(facts)


def test_doubling_definitions_are_checked_and_solved_as_what_they_equal():
    assert thermo_fd.check(fault("doubling_definitions"))["size"]["species"] == 200
    short = {"time__end": 0.1, "model__species": 20, "accuracy__check": False}
    doubled, plain = (thermo_fd.run(fault("doubling_definitions", **short, source__u=name)) for name in ("d12", "d0"))
    assert doubled["quantities"] == pytest.approx(plain["quantities"], rel=1e-12)
