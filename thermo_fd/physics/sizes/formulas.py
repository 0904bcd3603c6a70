"""Formulas that differ only in their cluster size, as one array expression with a row for each."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import ufl

from thermo_fd.arrays.graph import ZERO, Expr, IndexSet, Shape, constant, expand, is_zero, shape_of, sum_to
from thermo_fd.arrays.operations import mix_rows, stack
from thermo_fd.arrays.stage import Parameter
from thermo_fd.fem.formulas import Formulas, Meaning, applied, to_ufl
from thermo_fd.fem.space import Points, Space
from thermo_fd.model.formulas.expressions import GATHERED, MEAN, SUM, Expression
from thermo_fd.model.formulas.expressions import ZERO as NO_DATA
from thermo_fd.model.sizes.species import Species
from thermo_fd.model.timing.edges import with_pulse_time

Fields = Mapping[str, Callable[[], Expr]]
# Fewer rows are built one by one, which leaves UFL their numbers to simplify.
_LEAST_TO_ALIGN = 8


def all_rows(fields: Sequence[str]) -> str:
    """The name under which `Fields` has these as one array."""
    return " ".join(fields)


class Translation:
    """From trees to UFL. `meaning` gives a name's value, and `arrays` has the names from `all_rows` that it knows."""

    def __init__(self, meaning: Meaning, arrays: Fields) -> None:
        self._meaning, self._arrays = meaning, arrays
        self._built: dict[tuple[Expression, ...], Expr] = {}

    def one(self, node: Expression) -> Expr:
        return self.rows((node,))

    def rows(self, nodes: tuple[Expression, ...]) -> Expr:
        """Equal rows stay one row, which broadcasts."""
        nodes = nodes[:1] if len(set(nodes)) == 1 else nodes
        if nodes not in self._built:
            self._built[nodes] = ufl.as_ufl(self._single(nodes[0]) if len(nodes) == 1 else self._aligned(nodes))
        return self._built[nodes]

    def _single(self, node: Expression) -> Expr:
        if not (node.names and node.has_sums) or node.head == MEAN:
            return to_ufl(node, self._meaning)
        if node.head == GATHERED:
            return self._gathered((node,))
        if node.head != SUM:
            return applied(node, list(map(self.one, node.arguments)))
        if len(node.arguments) < _LEAST_TO_ALIGN:
            return sum(map(self.one, node.arguments))
        columns = shape_of(terms := self.rows(node.arguments)).columns
        return ZERO if is_zero(terms) else sum_to(expand(terms, Shape(len(node.arguments), columns)), Shape(1, columns))

    def _aligned(self, nodes: tuple[Expression, ...]) -> Expr:
        if len(nodes) < _LEAST_TO_ALIGN:
            return stack(list(map(self.one, nodes)))
        if not any(node.names for node in nodes):
            return constant([[node.evaluate({})] for node in nodes])
        if NO_DATA in nodes:
            other = next(node for node in nodes if node.names)
            rest = self.rows(tuple(other if node == NO_DATA else node for node in nodes))
            return constant([[node != NO_DATA] for node in nodes]) * rest
        if not any(node.arguments for node in nodes):
            name = all_rows([str(node.head) for node in nodes])
            return self._meaning(name) if name in self._arrays else stack(list(map(self.one, nodes)))
        first = nodes[0]
        if first.head in (SUM, MEAN) or len({(node.head, node.curve, len(node.arguments)) for node in nodes}) > 1:
            return stack(list(map(self.one, nodes)))
        if first.head == GATHERED:
            alike = len({(node.arguments, node.over.rule) for node in nodes}) == 1
            return self._gathered(nodes) if alike else stack(list(map(self.one, nodes)))
        return applied(first, list(map(self.rows, zip(*(node.arguments for node in nodes), strict=True))))

    def _gathered(self, nodes: Sequence[Expression]) -> Expr:
        """They share a formula and a rule. The formula has a row for each of the rule's sizes."""
        rule = nodes[0].over.rule
        sizes, weights = constant(rule.sizes[:, None]), np.array([rule.weights_of(node.over.row) for node in nodes])
        inner = Translation(lambda name: sizes if name == "i" else self._meaning(name), self._arrays)
        values = inner.one(nodes[0].named_arguments[0])
        matrix = constant(weights, IndexSet("whole sizes", len(rule.sizes)))
        return mix_rows(matrix, matrix.layout, values, Shape(len(rule.sizes), shape_of(values).columns))


class SizedFormulas(Formulas):
    """A step's program is then no longer for hundreds of sizes than for a few."""

    def __init__(
        self,
        species: Species,
        space: Space,
        parameters: Mapping[str, Parameter],
        fields: Fields,
        time: Expr,
        pulse_time: Expr | None = None,
    ) -> None:
        super().__init__(space, parameters, fields, time, pulse_time)
        self._species = species
        self._translations: dict[Points, Translation] = {}

    def with_fields(self, fields: Fields) -> "SizedFormulas":
        return SizedFormulas(self._species, self._space, self._parameters, fields, *self._times.values())

    def one(self, expression: Expression, at: Points) -> Expr:
        """An observation may have been read for another resolution of the classes."""
        return self.rows((self._species.renewed(expression),), at)

    def rows(self, expressions: tuple[Expression, ...], at: Points) -> Expr:
        if at not in self._translations:
            self._translations[at] = Translation(lambda name: self._meaning(name, at), self._fields)
        return self._translations[at].rows(tuple(with_pulse_time(entry, self._fields) for entry in expressions))
