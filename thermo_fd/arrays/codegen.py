"""A program as C source.

The source holds only the program's structure. Sizes, constants and parameters are passed at run time, so no text
of a user's reaches it, and one library serves every mesh and all values. Calls that act entry by entry, and whose
results are used once, are fused into the loop that uses them.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from thermo_fd.arrays.graph import UNIFORM, IndexSet, Shape
from thermo_fd.arrays.kernels import Broadcast, PutRows, Reduce, TakeRows, concatenate
from thermo_fd.arrays.program import Call, Program

_BY_NAME = ("sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")
_IN_C: dict[Callable[..., Any], str] = {
    **{getattr(np, name): f"{name}({{}})" for name in _BY_NAME},
    **{getattr(np, f"arc{name}"): f"a{name}({{}})" for name in ("sin", "cos", "tan")},
    **{np.add: "({} + {})", np.multiply: "({} * {})", np.divide: "({} / {})", np.power: "pow({}, {})"},
    **{np.abs: "fabs({})", np.real: "{}", np.arctan2: "atan2({}, {})", scipy.special.erf: "erf({})"},
    **{np.minimum: "lesser({}, {})", np.maximum: "greater({}, {})", np.where: "({} ? {} : {})"},
    **{np.equal: "({} == {})", np.less: "({} < {})", np.less_equal: "({} <= {})", np.logical_and: "({} && {})"},
    **{np.greater: "({} > {})", np.greater_equal: "({} >= {})"},
}
_SIMPLE_POWERS = {2.0: "square({})", 3.0: "cube({})", -1.0: "(1 / {})", 0.5: "sqrt({})", -0.5: "(1 / sqrt({}))"}
# The compiler's time grows faster than the depth of an expression.
_DEEPEST_FUSION = 40
# It also grows faster than the length of a function.
_STATEMENTS_PER_FUNCTION = 60

# A greater number of rows is passed at run time too, so that one library serves any number of size classes.
_MOST_ROWS_IN_SOURCE = 12

_HEAD = """#include <math.h>
#include <string.h>
#if defined(__x86_64__)
/* The tail ahead of a front underflows, and arithmetic on such numbers is a hundred times slower. */
#define BEGIN unsigned mode = __builtin_ia32_stmxcsr(); __builtin_ia32_ldmxcsr(mode | 0x8040)
#define END __builtin_ia32_ldmxcsr(mode)
#else
#define BEGIN
#define END
#endif
typedef struct { double *p; long rows, n; } Array;
typedef struct { double **slots; long *sizes; int (**routines)(void **, Array *); void ***tables; } Frame;
/* Each routine is followed by the one that stands in if it fails, or by nothing. */
static int call(Frame *f, long k, Array *a) {
    return f->routines[2 * k](f->tables[k], a) && (!f->routines[2 * k + 1] || f->routines[2 * k + 1](0, a));
}
#define PART(name) static __attribute__((noinline)) int name(double **s, const long *n, Frame *f)
#define LOOP static __attribute__((noinline)) void
static inline double square(double x) { return x * x; }
static inline double cube(double x) { return x * x * x; }
static inline double lesser(double a, double b) { return a < b || a != a ? a : b; }
static inline double greater(double a, double b) { return a > b || a != a ? a : b; }
"""
_ENTRY_POINTS = """
int prepare(Frame *f) {{ double **s = f->slots; const long *n = f->sizes; return {once}; }}

/* `moving` has the first address of each argument and output, and then the bytes from each to its next. */
long sweep(Frame *f, long count, const long *moving) {{
    double **s = f->slots; const long *n = f->sizes; long k = 0;
    BEGIN;
    for (; k < count; k++) {{
        for (int j = 0; j < {moving}; j++) s[j] = (double *)(moving[j] + k * moving[{moving} + j]);
        if ({each_call}) break;
    }}
    END;
    return k;
}}
"""


class Statement(NamedTuple):
    """A line of C, with the slots whose memory it reads and the one that it writes."""

    code: str
    reads: frozenset[int]
    writes: int | None


def _acts_by_entry(call: Call) -> bool:
    return isinstance(call.function, Broadcast) or call.function in _IN_C


class Source:
    """`text` is the C source. The lists say what it expects in its frame.

    `positions` numbers the slots that have memory: the arguments, a place for each output, and then the rest.
    """

    def __init__(self, program: Program) -> None:
        self._program, self._shapes = program, program.shapes
        self._moving = program.argument_count + len(program.outputs)
        self.positions = {slot: slot for slot in range(program.argument_count)}
        self.index_sets: list[IndexSet | int] = []
        self.routines: list[Callable[..., np.ndarray]] = []
        self._loops: dict[str, str] = {}
        self._calls = {call.target: call for call in (*program.once, *program.each_call)}
        self._fused = self._fusable()
        self.once = [statement for call in program.once for statement in self._statements(call)]
        self.each_call = [statement for call in program.each_call for statement in self._statements(call)]
        for position, slot in enumerate(program.outputs, program.argument_count):
            if not (program.adds and self._is_zero(slot)):
                self.each_call.append(self._store(f"s[{position}]", slot, None, "+=" if program.adds else "="))
        self.text = self._text()

    def _is_zero(self, slot: int) -> bool:
        call = self._calls.get(slot)
        spread = call is not None and isinstance(call.function, Broadcast)
        return bool(call and spread and not np.any(self._program.constants.get(call.sources[0], 1)))

    def _fusable(self) -> set[int]:
        """The slots that get no memory, as their formula is written out where it is used."""
        program, depth, fused = self._program, dict[int, int](), set()
        uses = Counter([*program.outputs, *(slot for call in self._calls.values() for slot in call.sources)])
        user = {slot: call for call in self._calls.values() for slot in call.sources}
        for slot, call in self._calls.items():
            if not _acts_by_entry(call) or uses[slot] > 1:
                continue
            depth[slot], consumer = 1 + max(depth.get(s, 0) * (s in fused) for s in call.sources), user.get(slot)
            same_part = (slot in program.varying) == (consumer is None or consumer.target in program.varying)
            if consumer is not None and _acts_by_entry(consumer):
                # What is broadcast would be computed again for each row or column.
                fits = self._shapes[slot] == self._shapes[consumer.target]
            else:
                fits = (
                    consumer is None
                    or consumer.function is concatenate
                    or isinstance(consumer.function, Reduce | PutRows)
                )
            # A long sum keeps all its terms in memory until its end. That is worth it only for what runs often.
            fits &= slot in program.varying or call.function is not np.add
            if fits and same_part and depth[slot] < _DEEPEST_FUSION:
                fused.add(slot)
        return fused

    def _size(self, columns: IndexSet | int) -> str:
        """That of a set of columns, or a number of rows."""
        if columns is UNIFORM:
            return "1"
        if isinstance(columns, int) and columns <= _MOST_ROWS_IN_SOURCE:
            return str(columns)
        if columns not in self.index_sets:
            self.index_sets.append(columns)
        return f"n[{self.index_sets.index(columns)}]"

    def _extent(self, shape: Shape) -> tuple[str, str]:
        return self._size(shape.rows), self._size(shape.columns)

    def _owner(self, slot: int) -> int:
        """Rows taken from an array are a view of its memory."""
        call = self._calls.get(slot)
        return self._owner(call.sources[0]) if call and isinstance(call.function, TakeRows) else slot

    def _pointer(self, slot: int) -> str:
        call = self._calls.get(slot)
        if call and isinstance(call.function, TakeRows):
            rows, columns = self._size(call.function.first), self._size(self._shapes[slot].columns)
            return f"({self._pointer(call.sources[0])} + {rows} * {columns})"
        return f"s[{self.positions.setdefault(slot, len(self.positions) + len(self._program.outputs))}]"

    def _formula(self, slot: int, leaf: Callable[[int], str], whole: bool = False) -> str:
        """The value of one entry. With `whole`, the slot's own call is written out even though it has memory."""
        if slot not in self._fused and not whole:
            return leaf(slot)
        function, sources, _ = self._calls[slot]
        template = "{}" if isinstance(function, Broadcast) else _IN_C[function]
        if function is np.power and isinstance(exponent := self._program.constants.get(sources[1]), float):
            template, sources = (
                (_SIMPLE_POWERS[exponent], sources[:1]) if exponent in _SIMPLE_POWERS else (template, sources)
            )
        return template.format(*(self._formula(source, leaf) for source in sources))

    def _loop(
        self, target: str, slot: int, writes: int | None, body: Callable[[str, str], str], whole: bool
    ) -> Statement:
        """`body` makes the loop from the count of rows and the formula. Loops that read the same are compiled once."""
        shape, leaves = self._shapes[slot], list[int]()

        def leaf(source: int) -> str:
            leaves.extend({source} - set(leaves))
            rows, columns = self._shapes[source]
            index = " + ".join(["r * n"] * (rows > 1 and columns is not UNIFORM) + ["i"] * (columns is not UNIFORM))
            return f"a{leaves.index(source)}[{index or ('r' if rows > 1 else '0')}]"

        many = shape.rows > _MOST_ROWS_IN_SOURCE
        code = body("rows" if many else str(shape.rows), self._formula(slot, leaf, whole))
        inputs = "".join(f", const double *restrict a{k}" for k in range(len(leaves)))
        definition = f"({'long rows, ' * many}long n, double *restrict out{inputs}) {{ {code} }}"
        name = self._loops.setdefault(definition, f"loop{len(self._loops)}")
        arguments = ", ".join([*self._extent(shape)[0 if many else 1 :], target, *map(self._pointer, leaves)])
        return Statement(f"{name}({arguments});", frozenset(map(self._owner, leaves)), writes)

    def _store(self, target: str, slot: int, writes: int | None, sign: str = "=", whole: bool = False) -> Statement:
        shape = self._shapes[slot]
        if shape == Shape(1, UNIFORM):
            reads = set()

            def leaf(source: int) -> str:
                reads.add(self._owner(source))
                return f"{self._pointer(source)}[0]"

            return Statement(f"{target}[0] {sign} {self._formula(slot, leaf, whole)};", frozenset(reads), writes)
        over, entry = ("", "r") if shape.columns is UNIFORM else ("for (long i = 0; i < n; i++) ", "r * n + i")
        template = f"for (long r = 0; r < {{}}; r++) {over}out[{entry}] {sign} {{}};"
        return self._loop(target, slot, writes, template.format, whole)

    def _reduction(self, call: Call) -> Statement:
        reduce = call.function
        assert isinstance(reduce, Reduce)
        start, operator, update = (
            ("0", "+", "x += v") if reduce.by == "sum" else ("-INFINITY", "max", "x = v > x ? v : x")
        )

        def body(rows: str, formula: str) -> str:
            each_row, each_column = f"for (long r = 0; r < {rows}; r++)", "for (long i = 0; i < n; i++)"
            if 1 not in reduce.axes:
                return f"memset(out, 0, n * sizeof(double)); {each_row} {each_column} out[i] += {formula};"
            along = f'_Pragma("omp simd reduction({operator}:x)") {each_column} {{ double v = {formula}; {update}; }}'
            if 0 in reduce.axes:
                return f"double x = {start}; {each_row} {{ {along} }} out[0] = x;"
            return f"{each_row} {{ double x = {start}; {along} out[r] = x; }}"

        return self._loop(self._pointer(call.target), call.sources[0], call.target, body, False)

    def _rows_into(self, call: Call, first: int) -> list[Statement]:
        size, found = self._size(self._shapes[call.target].columns), []
        for source in call.sources:
            found.append(
                self._store(f"({self._pointer(call.target)} + {self._size(first)} * {size})", source, call.target)
            )
            first += self._shapes[source].rows
        return found

    def _routine(self, call: Call) -> Statement:
        if call.function not in self.routines:
            self.routines.append(call.function)
        k, slots = self.routines.index(call.function), (call.target, *call.sources)
        arrays = ", ".join(f"{{{self._pointer(s)}, {', '.join(self._extent(self._shapes[s]))}}}" for s in slots)
        code = f"if (call(f, {k}, (Array[]){{{arrays}, {{0}}}})) return 1;"
        return Statement(code, frozenset(map(self._owner, call.sources)), call.target)

    def _statements(self, call: Call) -> list[Statement]:
        function, target, shape = call.function, call.target, self._shapes[call.target]
        if target in self._fused or isinstance(function, TakeRows):
            return []
        if _acts_by_entry(call):
            return [self._store(self._pointer(target), target, target, whole=True)]
        if isinstance(function, Reduce):
            return [self._reduction(call)]
        if isinstance(function, PutRows):
            clear = f"memset({self._pointer(target)}, 0, {' * '.join(self._extent(shape))} * sizeof(double));"
            return [Statement(clear, frozenset(), target), *self._rows_into(call, function.first)]
        return self._rows_into(call, 0) if function is concatenate else [self._routine(call)]

    @staticmethod
    def _parts(name: str, statements: Sequence[Statement]) -> tuple[list[str], str]:
        """Functions for the statements, short ones since those compile faster, and the expression that calls them."""
        groups = [
            statements[k : k + _STATEMENTS_PER_FUNCTION] for k in range(0, len(statements), _STATEMENTS_PER_FUNCTION)
        ]
        bodies = ("".join(f"    {statement.code}\n" for statement in group) for group in groups)
        functions = [f"PART({name}{k}) {{\n{body}    return 0;\n}}" for k, body in enumerate(bodies)]
        return functions, " || ".join(f"{name}{k}(s, n, f)" for k in range(len(groups))) or "0"

    def _text(self) -> str:
        (early, once), (late, each_call) = self._parts("once", self.once), self._parts("each_call", self.each_call)
        loops = [f"LOOP {name}{definition}" for definition, name in self._loops.items()]
        ends = _ENTRY_POINTS.format(once=once, each_call=each_call, moving=self._moving)
        return "\n".join([_HEAD, *loops, *early, *late, ends])
