"""Array expressions lowered to a flat list of NumPy calls."""

from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np
import scipy.special
from ufl import classes

from thermo_fd.arrays.graph import Expr, Symbol

Runner = Callable[..., list[np.ndarray]]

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


def _as_scalar(value: Any) -> Any:
    """NumPy broadcasts a scalar faster than an array of one entry."""
    return np.asarray(value).reshape(()) if np.size(value) == 1 else value


def _only(needed: set[int], calls: list[Any]) -> list[Any]:
    """The calls that lead to the needed slots, which gain those calls' sources.

    Each call also lists the slots that it is the last to read, so that their memory is freed early.
    """
    kept = []
    for function, sources, target in reversed(calls):
        if target in needed:
            spent = tuple(set(sources) - needed)
            needed.update(sources)
            fetch = itemgetter(*sources) if len(sources) > 1 else itemgetter(slice(sources[0], sources[0] + 1))
            kept.append((function, fetch, target, spent))
    return kept[::-1]


def _execute(calls: list[tuple[Callable[..., Any], Any, int, tuple[int, ...]]], slots: list[Any]) -> None:
    for function, fetch, target, spent in calls:
        slots[target] = function(*fetch(slots))
        for slot in spent:
            slots[slot] = None


class Program:
    """Computes `outputs` from `arguments`.

    Equal subexpressions are computed once, and all that does not depend on an argument is computed in
    `bind`. That is how a constant matrix is assembled once per run, with no special case for it.
    """

    def __init__(self, outputs: Sequence[Expr], arguments: Sequence[Symbol]) -> None:
        self._slot_of: dict[Expr, int] = {symbol: slot for slot, symbol in enumerate(arguments)}
        self._slots: list[Any] = [None] * len(arguments)
        self._varying = set(range(len(arguments)))
        self._results: dict[tuple[Any, ...], int] = {}
        self._settings: dict[int, Symbol] = {}
        self._once: list[Any] = []
        self._each_call: list[Any] = []
        self._scaled: dict[int, tuple[int, int]] = {}
        self._one = self._new_slot(1.0)
        self._outputs = [self._lower(output) for output in outputs]
        needed = set(self._outputs)
        self._each_call, self._once = _only(needed, self._each_call), _only(needed, self._once)

    def _new_slot(self, value: Any = None) -> int:
        self._slots.append(value)
        return len(self._slots) - 1

    def _call(self, function: Callable[..., Any], sources: Sequence[int]) -> int:
        if isinstance(function, np.ufunc) and not self._varying.isdisjoint(sources):
            sources = [slot if slot in self._varying else self._call(_as_scalar, [slot]) for slot in sources]
        key = function, *sources
        if key in self._results:
            return self._results[key]
        target = self._results[key] = self._new_slot()
        if self._varying.isdisjoint(sources):
            self._once.append((function, sources, target))
        else:
            self._varying.add(target)
            self._each_call.append((function, sources, target))
        return target

    def _product(self, expression: Expr) -> int:
        """A product or quotient, with its fixed factors merged, so that they cost one multiplication per call."""
        left, right = (self._lower(operand) for operand in expression.ufl_operands)
        function = _UFUNCS[type(expression)]
        if (left in self._varying) == (right in self._varying) or (function is np.divide and right in self._varying):
            return self._call(function, [left, right])
        moving, fixed = (left, right) if left in self._varying else (right, left)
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
            slot = self._call(_UFUNCS[type(expression)], operands) if operands else self._new_slot(float(expression))
        elif expression.operation is not None:
            slot = self._call(expression.operation.function, [self._lower(o) for o in expression.inputs])
        else:
            slot = self._new_slot(expression.value)
            if expression.value is None:
                self._settings[slot] = expression
        self._slot_of[expression] = slot
        return slot

    def bind(self, settings: Mapping[Symbol, np.ndarray]) -> Runner:
        """Fix every input that is not an argument. The result is a function of the arguments."""
        bound = list(self._slots)
        for slot, symbol in self._settings.items():
            bound[slot] = settings[symbol]
        _execute(self._once, bound)

        def run(*arguments: np.ndarray) -> list[np.ndarray]:
            slots = [*arguments, *bound[len(arguments) :]]
            _execute(self._each_call, slots)
            return [slots[slot] for slot in self._outputs]

        return run
