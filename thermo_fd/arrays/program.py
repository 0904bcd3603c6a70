"""Array expressions lowered to a flat list of calls. `runner` executes it in NumPy, and `native` in C."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from ufl import classes

from thermo_fd.arrays.graph import SCALAR, UNIFORM, Expr, Shape, Symbol

_UFUNCS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Real: np.real,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: scipy.special.erf,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.AndCondition: np.logical_and,
    classes.EQ: np.equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
}


class Call(NamedTuple):
    """Slot `target` gets the function of the slots `sources`. A slot is a numbered array."""

    function: Callable[..., Any]
    sources: tuple[int, ...]
    target: int


def _only(needed: set[int], calls: list[Call]) -> list[Call]:
    """The calls that lead to the needed slots. Their sources are added to `needed`."""
    kept = []
    for call in reversed(calls):
        if call.target in needed:
            needed.update(call.sources)
            kept.append(call)
    return kept[::-1]


class Program:
    """Computes `outputs` from `arguments`, which are the first slots. If `adds`, it adds to its output arrays.

    Equal subexpressions are computed once. All that does not depend on an argument is in `once`, which runs when
    the `settings` are given, and the rest is in `each_call`. That is how a constant matrix is assembled once per
    run, with no special case for it. Symbols that are `given` are settings, although operations lead to them.
    """

    def __init__(
        self, outputs: Sequence[Expr], arguments: Sequence[Symbol], adds: bool = False, given: Sequence[Symbol] = ()
    ) -> None:
        self.argument_count, self.adds = len(arguments), adds
        self.shapes = [symbol.layout for symbol in arguments]
        self.varying = set(range(len(arguments)))
        self.constants: dict[int, Any] = {}
        self.settings: dict[int, Symbol] = {}
        self.once: list[Call] = []
        self.each_call: list[Call] = []
        self._slot_of: dict[Expr, int] = {symbol: slot for slot, symbol in enumerate(arguments)}
        self._given = set(given)
        self._results: dict[tuple[Any, ...], int] = {}
        self._scaled: dict[int, tuple[int, int]] = {}
        self._one = self._constant(1.0, SCALAR)
        self.outputs = [self._lower(output) for output in outputs]
        needed = set(self.outputs)
        self.each_call, self.once = _only(needed, self.each_call), _only(needed, self.once)
        self.settings = {slot: symbol for slot, symbol in self.settings.items() if slot in needed}

    def _new_slot(self, shape: Shape) -> int:
        self.shapes.append(shape)
        return len(self.shapes) - 1

    def _constant(self, value: Any, shape: Shape) -> int:
        slot = self._new_slot(shape)
        self.constants[slot] = value
        return slot

    def _call(self, function: Callable[..., Any], sources: Sequence[int], shape: Shape | None = None) -> int:
        key = function, shape, *sources
        if key not in self._results:
            shapes = [self.shapes[slot] for slot in sources]
            columns = next((s.columns for s in shapes if s.columns is not UNIFORM), UNIFORM)
            target = self._results[key] = self._new_slot(shape or Shape(max(s.rows for s in shapes), columns))
            if self.varying.isdisjoint(sources):
                self.once.append(Call(function, tuple(sources), target))
            else:
                self.varying.add(target)
                self.each_call.append(Call(function, tuple(sources), target))
        return self._results[key]

    def _product(self, expression: Expr) -> int:
        """A product or quotient, with its fixed factors merged, so that they cost one multiplication per call."""
        left, right = (self._lower(operand) for operand in expression.ufl_operands)
        function = _UFUNCS[type(expression)]
        if (left in self.varying) == (right in self.varying) or (function is np.divide and right in self.varying):
            return self._call(function, [left, right])
        moving, fixed = (left, right) if left in self.varying else (right, left)
        base, factor = self._scaled.get(moving) or (moving, self._one)
        factor = self._call(function, [factor, fixed])
        slot = self._call(np.multiply, [base, factor])
        self._scaled[slot] = base, factor
        return slot

    def _lower(self, expression: Expr) -> int:
        if expression in self._slot_of:
            return self._slot_of[expression]
        if isinstance(expression, classes.Product | classes.Division):
            slot = self._product(expression)
        elif not isinstance(expression, Symbol):
            operands = [self._lower(operand) for operand in expression.ufl_operands]
            slot = (
                self._call(_UFUNCS[type(expression)], operands)
                if operands
                else self._constant(float(expression), SCALAR)
            )
        elif expression.operation is not None and expression not in self._given:
            slot = self._call(
                expression.operation.function, list(map(self._lower, expression.inputs)), expression.layout
            )
        elif expression.value is not None:
            slot = self._constant(expression.value, expression.layout)
        else:
            slot = self._new_slot(expression.layout)
            self.settings[slot] = expression
        self._slot_of[expression] = slot
        return slot
