"""Random array expressions: their tangents and adjoints agree, and C agrees with NumPy."""

import numpy as np
import pytest
import ufl

from thermo_fd.arrays import compiler
from thermo_fd.arrays.codegen import Source
from thermo_fd.arrays.derivatives import adjoints, tangents
from thermo_fd.arrays.graph import SCALAR, UNIFORM, IndexSet, Shape, Symbol, constant, expand, shape_of, sum_to
from thermo_fd.arrays.native import Compiled
from thermo_fd.arrays.operations import Gathering, NoDerivative, join, look_up, maximum, mix_rows, rows_of
from thermo_fd.arrays.program import Program
from thermo_fd.arrays.runner import Interpreter

POINTS, OTHERS, SQUARE = IndexSet("points", 7), IndexSet("others", 5), Shape(3, IndexSet("rows", 3))
FULL = Shape(3, POINTS)
SHAPES = [FULL, Shape(1, POINTS), Shape(3, UNIFORM), SCALAR, SQUARE]


def random_expression(rng, inputs, depth):
    if depth == 0:
        return inputs[rng.integers(4)] if rng.random() < 0.8 else constant(rng.random(7), POINTS)
    a, b = (random_expression(rng, inputs, rng.integers(max(0, depth - 2), depth)) for _ in range(2))
    gathering = Gathering(rng.integers(7, size=(5, 3)), rng.random((rng.choice([1, 5]), 1, 3)), POINTS, OTHERS)
    choices = [
        lambda: a + b,
        lambda: a * b,
        lambda: a / (2 + b * b),
        lambda: ufl.tanh(a) - ufl.sin(b) ** 2,
        lambda: ufl.conditional(ufl.gt(a, 0.3), b, a * look_up(b, np.array([0.0, 1.0]), np.array([1.0, 2.0, 3.0]))),
        lambda: sum_to(expand(a, FULL), SHAPES[rng.integers(1, 4)]) * b,
        lambda: gathering.transposed(ufl.cos(gathering(expand(a, FULL)))),
        lambda: join([rows_of(a, FULL, 1, 2), rows_of(b, FULL, 0)], [Shape(2, POINTS), Shape(1, POINTS)]),
        lambda: mix_rows(inputs[4], SQUARE, a, FULL),
    ]
    return choices[rng.integers(len(choices))]()


def evaluated(runner_type, outputs, symbols, values):
    """The first symbol is an argument, and the rest are settings."""
    runner, results = runner_type(Program(outputs, symbols[:1])), [np.empty((1, *shape_of(o).extent)) for o in outputs]
    runner.bind(dict(zip(symbols, values, strict=True)))
    runner.sweep([values[0][None]], results)
    return [result[0] for result in results]


@pytest.mark.parametrize("seed", range(25))
def test_tangents_adjoints_and_differences_of_a_random_expression_agree(seed):
    rng = np.random.default_rng(seed)
    inputs, moves, seed_symbol = [Symbol(s) for s in SHAPES], [Symbol(s) for s in SHAPES], Symbol(FULL)
    output = expand(random_expression(rng, inputs, 4) + inputs[0], FULL)
    (tangent,), cotangents = (
        tangents([output], dict(zip(inputs, moves, strict=True))),
        adjoints([output], [seed_symbol], inputs),
    )
    outputs = [output, expand(tangent, FULL), *map(expand, cotangents, SHAPES), maximum(output), maximum(output, 3)]
    symbols = [*inputs, *moves, seed_symbol]
    values = [rng.standard_normal(symbol.layout.extent) for symbol in symbols]
    found = evaluated(Interpreter, outputs, symbols, values)
    pulled_back = sum(np.sum(c * move) for c, move in zip(found[2:7], values[5:10], strict=True))
    assert np.sum(found[1] * values[-1]) == pytest.approx(pulled_back, rel=1e-10)
    ends = [
        evaluated(Interpreter, [output], inputs, [x + h * d for x, d in zip(values[:5], values[5:10], strict=True)])[0]
        for h in (1e-7, -1e-7)
    ]
    assert found[1] == pytest.approx((ends[0] - ends[1]) / 2e-7, rel=1e-4, abs=1e-5)
    if seed < 8:
        for compiled, plain in zip(evaluated(Compiled, outputs, symbols, values), found, strict=True):
            assert compiled == pytest.approx(plain, rel=1e-11, abs=1e-12)


def test_what_does_not_depend_on_an_argument_is_computed_once():
    x, k = Symbol(FULL), Symbol(SCALAR)
    program = Program([ufl.exp(k) * x / 3 + ufl.sin(x) * ufl.sin(x)], [x])
    assert sorted(call.function.__name__ for call in program.each_call) == ["add", "multiply", "multiply", "sin"]


@pytest.mark.parametrize("runner_type", [Interpreter, Compiled])
def test_a_sweep_over_overlapping_arrays_is_a_loop_and_an_error_gives_its_place(runner_type):
    def refuse_large(x):
        if x.max() > 20:
            raise OverflowError
        return x

    x = Symbol(SCALAR)
    runner, levels = (
        runner_type(Program([2 * Symbol(SCALAR, NoDerivative(refuse_large), [x])], [x])),
        np.ones((9, 1, 1)),
    )
    runner.bind({})
    with pytest.raises(OverflowError):
        runner.sweep([levels[:-1]], [levels[1:]])
    assert (runner.done, levels.ravel()[:6].tolist()) == (5, [1, 2, 4, 8, 16, 32])


def test_the_source_holds_no_size_and_no_number():
    def source(size, number):
        x = Symbol(Shape(2, IndexSet("a name */ of a user's", size)))
        return Source(Program([ufl.exp(number * x)], [x])).text

    assert source(10, 1.25) == source(777, 3.5)
    assert "user" not in source(10, 1.25)


def test_a_damaged_library_is_compiled_again_and_a_cache_that_cannot_be_written_is_no_obstacle(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "first"))
    load = compiler.library.__wrapped__
    assert load("int answer(void) { return 7; }").answer() == 7
    (path,) = compiler.cache_folder().iterdir()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "second"))
    compiler.cache_folder().mkdir(parents=True)
    (compiler.cache_folder() / path.name).write_bytes(path.read_bytes()[:2000])
    assert load("int answer(void) { return 7; }").answer() == 7
    monkeypatch.setenv("XDG_CACHE_HOME", str(path))
    assert load("int answer(void) { return 8; }").answer() == 8
