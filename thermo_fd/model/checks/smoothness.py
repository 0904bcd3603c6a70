"""Warnings of derivatives that miss something, because a formula jumps or has a corner."""

from collections.abc import Iterable, Iterator

import numpy as np

from thermo_fd.doubts import Doubt, Kind
from thermo_fd.model.case import Case
from thermo_fd.model.data import data_of
from thermo_fd.model.evaluation import Values
from thermo_fd.model.formulas.expressions import Expression
from thermo_fd.model.jumps import is_fixed_in_space
from thermo_fd.model.timing.edges import is_time_pulse, pulse_edges, separated

_SMOOTH_IT = "Write the jump as a smooth ramp, with tanh."
_AVERAGE_IT = ' Or set mesh.jumps = "averaged".'


def _corner(node: Expression, values: Values) -> str | None:
    """The name of the function, if the parameters put it just where it has no derivative."""
    if not node.arguments or not all(name in values and not np.ndim(values[name]) for name in node.names):
        return None
    first, *others = (argument.evaluate(values) for argument in node.arguments)
    if node.curve is not None:
        return f"the curve {node.curve.name}" if first in node.curve.knots else None
    at_corner = {
        "abs": first == 0,
        "sqrt": first == 0,
        "^": first == 0 and bool(others) and 0 < others[0] < 1,
        **dict.fromkeys(("min", "max"), [first] == others),
    }
    return {"^": "a power"}.get(str(node.head), str(node.head)) if at_corner.get(str(node.head)) else None


def _warnings(
    case: Case, expression: Expression, values: Values, names: frozenset[str], stepped: bool
) -> Iterator[Doubt]:
    for node in expression.walk():
        if node.jumps and case.families.used_by([node]):
            yield Doubt(
                Kind.DERIVATIVE,
                expression.key,
                f"{expression.key} jumps with the solution, in pulse, step, sign or a stepwise curve. The derivatives "
                f"miss how that jump moves, and may be wrongly zero. {_SMOOTH_IT}",
            )
        elif node.jumps and not (
            (stepped and is_time_pulse(node)) or (case.averaged_jumps and is_fixed_in_space(case, node))
        ):
            for name in sorted(node.names & names):
                remedy = _SMOOTH_IT + _AVERAGE_IT * is_fixed_in_space(case, node)
                yield Doubt(
                    Kind.DERIVATIVE,
                    expression.key,
                    f"The derivative by {name} misses the jump that {name} moves in {expression.key}. {remedy}",
                )
        elif not node.jumps and node.names & names and (function := _corner(node, values)):
            for name in sorted(node.names & names):
                yield Doubt(
                    Kind.DERIVATIVE,
                    expression.key,
                    f"{expression.key} has no derivative by {name} at {values[name]:g}, where {function} has a corner "
                    "or an infinite slope. The one given is not reliable. Move the value a little.",
                )


def _moving_layers(case: Case, names: frozenset[str]) -> Iterator[Doubt]:
    """A ramp keeps the integral of a coefficient, but not that of its reciprocal, which is the resistance."""
    for formula in (formula for site, own in data_of(case).items() if site.conducts for formula in own):
        moving = {name for node in formula.walk() if is_fixed_in_space(case, node) for name in node.names & names}
        for name in sorted(moving):
            text = f"The derivative by {name} is not reliable: {name} moves a jump of {formula.key} through the cells"
            yield Doubt(Kind.DERIVATIVE, formula.key, f"{text}, and refining does not help. {_SMOOTH_IT}")


def derivative_warnings(case: Case, values: Values, varied: Iterable[str], read: Iterable[Expression]) -> list[Doubt]:
    """`read` has the expressions that are differentiated: quantities or observed values."""
    varied = list(varied)
    names, driving = frozenset(varied), dict.fromkeys(case.driving_expressions())
    found = [
        warning
        for expression in {**driving, **dict.fromkeys([*case.initial, *read])}
        for warning in _warnings(case, expression, values, names, expression in driving)
    ]
    found += _moving_layers(case, names) if case.averaged_jumps else ()
    for name in separated(case.time, pulse_edges(case), values, varied)[1]:
        found.append(
            Doubt(
                Kind.DERIVATIVE,
                f"parameters.{name}",
                f"The derivative by {name} is one-sided: it moves the edge of a pulse that lies on the start or the "
                "end of the run. It is given for a move into the run.",
            )
        )
    return list(dict.fromkeys(found))
