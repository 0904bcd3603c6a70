"""A run watched at every step: its quantities, its mass balance and its extremes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl

from thermo_fd.arrays.graph import UNIFORM, ZERO, Expr, Shape, constant, expand, join, sum_to
from thermo_fd.arrays.program import Program
from thermo_fd.fem.parallel import total
from thermo_fd.model.case import BALANCE
from thermo_fd.physics.readings import quantity_shares
from thermo_fd.physics.scheme import Scheme
from thermo_fd.sweeps.stepper import Arrays, Stepper

# A term's total is a loss from the system. These signs turn it into the entry that users read.
_ACCOUNTS = {"decayed": 1, "lost_past_n": 1, "coupling": -1, "source": -1}


@dataclass(frozen=True, eq=False)
class Level:
    """All that is needed to go on from a time level.

    `row` has the quantities, then BALANCE. `earlier_row` is the one before it, which BDF2 needs.
    """

    step: int
    carry: Arrays
    row: np.ndarray
    earlier_row: np.ndarray


class Monitor:
    """Mass is counted in monomers, Σ i u_i. Each entry is integrated from its own term, so closure is a test."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme, self._assembler = scheme, scheme.discretisation.assembler
        self._column = Shape(scheme.case.species, UNIFORM)
        self._sizes = np.arange(1.0, scheme.case.species + 1)
        self._weights = constant(self._assembler.vertex_weights, scheme.scalar.place)
        self._quantities = len(scheme.case.quantities)

    def _sum(self, values: Expr) -> Expr:
        return sum_to(expand(values, self._scheme.per_species), self._column)

    def _readout(self, state: list[Expr], time: Expr, rates: list[Expr]) -> Expr:
        columns = [self._sum(self._weights * state[1]), self._sum(self._weights * state[2]), *rates]
        quantities = quantity_shares(self._scheme, list(self._scheme.case.quantities), state, time)
        return join([quantities, *columns], [quantities.layout, *[self._column] * len(columns)])

    def _rates(self) -> list[Expr]:
        """The rate of each account, then the net inflow through each wall."""
        scheme, setter = self._scheme, self._scheme.discretisation.dirichlet[1:]
        accounts = dict.fromkeys(BALANCE[4:], ZERO)
        inflows = [ZERO] * len(scheme.case.walls)
        ones = expand(1.0, scheme.scalar)
        weights = dict.fromkeys(scheme.deposit_terms, self._weights)
        for term, (scale, entries) in scheme.mobile.matrices.items():
            weights[term] = scale * self._assembler.product(entries, ones, transpose=True)
        for term, weight in weights.items():
            loss = self._sum(weight * ufl.replace(ufl.as_ufl(term.operand), scheme.solved))
            if term.wall is not None:
                inflows[term.wall] -= loss
            elif term.account is not None:
                accounts[term.account] += _ACCOUNTS[term.account] * loss
        if scheme.case.aggregation is None or scheme.case.aggregation.closed:
            accounts["lost_past_n"] = ZERO
        residual = scheme.mobile.residual(scheme.new_state[1])
        for wall, conditions in enumerate(part.conditions.u for part in scheme.case.walls):
            if any(condition.kind == "value" for condition in conditions):
                inflows[wall] += self._sum(constant(setter == wall, scheme.scalar.place) * residual)
        return [*accounts.values(), *inflows]

    @cached_property
    def _start(self) -> Program:
        return self._scheme.start.forward_with([self._readout(self._scheme.start.outputs[:3], 0.0, [])])

    @cached_property
    def _step(self) -> Program:
        scheme = self._scheme
        return scheme.step.forward_with([self._readout(scheme.step.outputs[:3], scheme.clock.time, self._rates())])

    def _split(self, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        readout = total(self._scheme.space.comm, share).ravel()
        return readout[: self._quantities], readout[self._quantities :].reshape(-1, len(self._sizes)) * self._sizes

    def first(self, stepper: Stepper) -> Level:
        *carry, share = stepper.call(self._start, 0, [])
        stepper.require_finite(carry, 0)
        quantities, masses = self._split(share)
        row = np.concatenate([quantities, masses.sum(axis=1), np.zeros(len(BALANCE) - 2)])
        return Level(0, carry, row, row)

    def next(self, stepper: Stepper, level: Level) -> Level:
        *carry, share = stepper.advance(self._step, level.step, level.carry)
        quantities, masses = self._split(share)
        inflows, sums = masses[2 + len(_ACCOUNTS) :], masses.sum(axis=1)
        rates = np.array([inflows[inflows > 0].sum(), -inflows[inflows < 0].sum(), *sums[2 : 2 + len(_ACCOUNTS)]])
        # The totals advance by the scheme's own formula, or they would not close to rounding.
        interval, tick = stepper.grid.position(level.step)
        current, earlier = level.row[-len(rates) :], level.earlier_row[-len(rates) :]
        totals = self._scheme.clock.integrate(current, earlier, rates, stepper.grid.intervals[interval], tick == 0)
        return Level(level.step + 1, carry, np.concatenate([quantities, sums[:2], totals]), level.row)
