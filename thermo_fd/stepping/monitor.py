"""A run that is followed at every step, with its quantities and its mass balances."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from thermo_fd.arrays.graph import SCALAR, UNIFORM, ZERO, Expr, Shape, Symbol, is_zero, shape_of
from thermo_fd.arrays.operations import NoDerivative, join, rows_of
from thermo_fd.arrays.stage import Stage
from thermo_fd.fem.parallel import total
from thermo_fd.model.case import Substance
from thermo_fd.model.checks.health import Peaks
from thermo_fd.physics.discretisation import State
from thermo_fd.physics.readings import balance
from thermo_fd.physics.scheme import Scheme
from thermo_fd.stepping.stepper import Stepper
from thermo_fd.stepping.watch import Watch


@dataclass(frozen=True, eq=False)
class Stretch:
    """Some consecutive time levels of a run, up to level `step`. It has all that is needed to go on from there.

    `state` has each part of the state by its name, over (level, row, this rank's vertex), with at least two levels.
    `rows` has, for the same levels, the quantities and then each substance's amounts and totals.
    """

    step: int
    state: dict[str, np.ndarray]
    rows: np.ndarray
    peaks: Peaks


class Monitor:
    """The row of results is one more part of the state. So the totals advance by the scheme's own formula, and the
    balance closes to rounding."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme, self._case, self._step = scheme, scheme.case, scheme.equations
        count = len(self._case.quantities) + sum(len(s.amounts) + len(s.totals) for s in self._case.substances)
        self._row = Shape(count, UNIFORM)
        self._shapes = [*scheme.shapes.values(), self._row]

    def _across_ranks(self, shares: Sequence[Expr]) -> list[Expr]:
        """The true values, by one exchange for all of them."""
        comm, present = self._scheme.space.comm, [share for share in shares if not is_zero(share)]
        if comm.size == 1 or not present:
            return list(shares)
        joined = join(present)
        sums = Symbol(joined.layout, NoDerivative(partial(total, comm)), [joined])
        sizes = [shape_of(share).rows for share in present]
        parts = (
            rows_of(sums, sums.layout, end - size, size)
            for size, end in zip(sizes, itertools.accumulate(sizes), strict=True)
        )
        return [ZERO if is_zero(share) else next(parts) for share in shares]

    def _amounts(self, substance: Substance, state: State, time: Expr, pulse_time: Expr | None = None) -> list[Expr]:
        return balance.amounts(self._step, substance, state, self._step.coefficients_at(state, time, pulse_time))

    @cached_property
    def _start(self) -> Stage:
        scheme, state = self._scheme, self._scheme.initial
        row = scheme.quantities(list(self._case.quantities), state, 0.0)
        for substance in self._case.substances:
            row += [*self._amounts(substance, state, 0.0), *[ZERO] * len(substance.totals)]
        outputs = [*state.values(), join(self._across_ranks(row), [SCALAR] * len(row))]
        return Stage([scheme.clock.count], [], [], outputs, self._shapes)

    @cached_property
    def _stage(self) -> Stage:
        scheme, clock, now, before = self._scheme, self._scheme.clock, Symbol(self._row), Symbol(self._row)
        groups = [scheme.quantities(list(self._case.quantities), scheme.new, clock.time)]
        rates = [balance.rates(self._step, substance) for substance in self._case.substances]
        for substance, own in zip(self._case.substances, rates, strict=True):
            amounts = self._amounts(substance, scheme.new, clock.time, clock.pulse_time)
            groups += [amounts, list(own.values()), balance.outflows(self._step, substance.families[0])]
        values = iter(self._across_ranks([share for group in groups for share in group]))
        summed = iter([[next(values) for _ in group] for group in groups])
        row = next(summed)
        for substance, own in zip(self._case.substances, rates, strict=True):
            row += next(summed)
            found = dict(zip(own, next(summed), strict=True)) | balance.in_and_out(substance.families[0], next(summed))
            for entry in substance.totals:
                last, earlier = (rows_of(level, self._row, len(row)) for level in (now, before))
                row.append(ZERO if is_zero(found[entry]) else clock.integrated(last, earlier, found[entry]))
        outputs = [*scheme.new.values(), join(row, [SCALAR] * len(row))]
        levels = [*scheme.now.values(), now], [*scheme.before.values(), before]
        return Stage([clock.count], *levels, outputs, self._shapes, [scheme.gauge_readings])

    def march(self, stepper: Stepper, resume: Stretch | None) -> Iterator[Stretch]:
        """The start, unless the run is resumed, and then the rest. A failure is raised after the steps before it."""
        watch, names = Watch(stepper, resume.peaks if resume else None), list(self._scheme.shapes)

        def stretch(step: int, levels: Sequence[np.ndarray]) -> Stretch:
            return Stretch(step, dict(zip(names, levels, strict=False)), levels[-1][..., 0], watch.peaks)

        if resume is None:
            levels = stepper.started(self._start)
            watch.add_start(levels)
            yield (resume := stretch(0, levels))
        # The first step comes alone, since it holds the set-up.
        length = 1
        while resume.step < stepper.grid.steps:
            last_levels = [*(resume.state[name][-2:] for name in names), resume.rows[-2:, :, None]]
            block = stepper.advance(
                self._stage, resume.step, min(length, stepper.grid.steps - resume.step), last_levels
            )
            watch.add(block)
            yield (resume := stretch(block.first + len(block.steps), block.levels))
            watch.require_sound(block)
            length = stepper.block_length(self._stage)
