"""Array expressions lowered to a flat list of NumPy calls."""

from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np
import scipy.special
from ufl import classes

from thermo_fd.fem.graph import Expr, Symbol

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


def _execute(calls: list[tuple[Callable[..., Any], Any, int]], slots: list[Any]) -> None:
    for function, fetch, target in calls:
        slots[target] = function(*fetch(slots))


class Program:
    """Computes `outputs` from `arguments`.

    Equal subexpressions are computed once, and all that does not depend on an argument is computed in
    `bind`. That is how a constant matrix is assembled once per run, with no special case for it.
    """

    def __init__(self, outputs: Sequence[Expr], arguments: Sequence[Symbol]) -> None:
        self._slot_of: dict[Expr, int] = {symbol: slot for slot, symbol in enumerate(arguments)}
        self._slots: list[Any] = [None] * len(arguments)
        self._varying = set(range(len(arguments)))
        self._settings: dict[int, Symbol] = {}
        self._once: list[Any] = []
        self._each_call: list[Any] = []
        self._outputs = [self._lower(output) for output in outputs]

    def _new_slot(self, value: Any = None) -> int:
        self._slots.append(value)
        return len(self._slots) - 1

    def _call(self, function: Callable[..., Any], operands: Sequence[Expr]) -> int:
        sources = [self._lower(operand) for operand in operands]
        fetch = itemgetter(*sources) if len(sources) > 1 else itemgetter(slice(sources[0], sources[0] + 1))
        target = self._new_slot()
        if self._varying.isdisjoint(sources):
            self._once.append((function, fetch, target))
        else:
            self._varying.add(target)
            self._each_call.append((function, fetch, target))
        return target

    def _lower(self, expression: Expr) -> int:
        if expression in self._slot_of:
            return self._slot_of[expression]
        if not isinstance(expression, Symbol):
            operands = expression.ufl_operands
            slot = self._call(_UFUNCS[type(expression)], operands) if operands else self._new_slot(float(expression))
        elif expression.operation is not None:
            slot = self._call(expression.operation.function, expression.inputs)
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
