"""Whether a case is sampled, and why."""

from collections.abc import Iterator

from thermo_fd.analysis.uncertainty.inputs import Inputs
from thermo_fd.errors import InputError
from thermo_fd.model.case import Case
from thermo_fd.model.formulas.expressions import Expression
from thermo_fd.model.settings.uq import SAMPLING_METHODS

# With more variables, the samples that polynomials may take are under four for each.
_MOST_VARIABLES = 125
# A jump that none of so many draws passes is too rare to matter.
_DRAWS_TO_FIND_A_JUMP = 4096


def reads_a_jump(case: Case) -> list[str]:
    """The quantities that jump with the solution at one place and time. An integral would smooth that out."""
    return [
        name
        for name, quantity in case.quantities.items()
        if quantity.at is not None and not quantity.cumulative
        if any(node.jumps and case.families.used_by([node]) for node in quantity.expression.walk())
    ]


def _jumps_in_the_inputs(case: Case, inputs: Inputs) -> Iterator[Expression]:
    """One that also uses the time or the place only moves an edge, and the outputs follow that steadily."""
    numbers = set(inputs.names) - set(inputs.fields.by_name)
    known = {*case.parameters} - set(inputs.fields.by_name)
    read = [*case.driving_expressions(), *case.initial, *(q.expression for q in case.quantities.values())]
    nodes = [
        (e, node) for e in read for node in e.walk() if node.jumps and node.names & numbers and node.names <= known
    ]
    values = {**case.parameters, **inputs.columns_at(inputs.draws(_DRAWS_TO_FIND_A_JUMP))} if nodes else {}
    for expression, node in nodes:
        if (found := node.evaluate(values)).min() < found.max():
            yield expression


def _reasons(case: Case) -> Iterator[str]:
    inputs = Inputs(case)
    for name, field in inputs.fields.by_name.items():
        if field.is_rough:
            yield f"{field.terms} modes would hold only {min(field.kept, 0.99):.0%} of the variance of {name}"
    for expression in _jumps_in_the_inputs(case, inputs):
        yield f"{expression.key} jumps with the inputs"
    for name in reads_a_jump(case):
        yield f"quantities.{name} jumps with the solution"
    if len(inputs.columns) > _MOST_VARIABLES and not case.settings.uq.gradients:
        yield f"there are {len(inputs.columns)} uncertain variables"


def why_sampled(case: Case) -> str | None:
    """None if polynomials are to be tried."""
    settings = case.settings.uq
    if settings.method in SAMPLING_METHODS:
        return f'uq.method is "{settings.method}"'
    if settings.joint is None:
        return next(_reasons(case), None) if settings.may_sample else None
    if not settings.may_sample:
        raise InputError("uq.fit: polynomials cannot carry a fitted field. Leave out uq.method and uq.order.")
    return "the fit has a field"
