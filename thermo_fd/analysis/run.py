"""One solve, followed at every step."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from thermo_fd.doubts import Doubt
from thermo_fd.errors import ComputationError
from thermo_fd.model.case import Case, Substance
from thermo_fd.model.checks.conservation import balance_warnings, may_lose_mass
from thermo_fd.model.checks.health import Ailment
from thermo_fd.model.timing.edges import quantity_follows_jumps
from thermo_fd.model.timing.timegrid import TimeGrid
from thermo_fd.progress import counting
from thermo_fd.workbench import Stretch, Values, Workbench

# Most water just stands in the pores, and would hide a gap in what flows. So only this share of it counts as a scale.
_STANDING_WATER = 1e-3
# Of the run.
_DISTRIBUTION_SHARES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 0.6, 1)


@dataclass
class History:
    """The run so far: its latest stretch, and the rows of all its time levels, in pieces."""

    latest: Stretch | None = None
    pieces: list[np.ndarray] = field(default_factory=list)
    distributions: dict[float, np.ndarray] = field(default_factory=dict)

    def add(self, stretch: Stretch) -> None:
        new = stretch.step - (self.latest.step if self.latest else -1)
        self.pieces, self.latest = [*self.pieces, stretch.rows[len(stretch.rows) - new :].copy()], stretch
        if len(self.pieces) > 100:
            self.pieces = [self.rows]

    @property
    def rows(self) -> np.ndarray:
        return np.concatenate(self.pieces)[: self.latest.step + 1 if self.latest else 0]


class Keeper(Protocol):
    """Stores a run as it goes."""

    def resume(self) -> History: ...

    def after_steps(self, history: History) -> None: ...

    def checkpoint(self, history: History) -> None: ...


@dataclass(frozen=True, eq=False)
class Balance:
    """Each of a substance's amounts and totals, at every time level."""

    substance: Substance
    entries: dict[str, np.ndarray]

    @property
    def initial(self) -> float:
        return float(sum(self.entries[name][0] for name in self.substance.amounts))

    @property
    def closure(self) -> float:
        """What is not accounted for at the end, over the largest entry."""
        gains = ("in", "coupling", "with_water", "source", "medium_change")
        left = self.initial + sum(values[-1] * (1 if name in gains else -1) for name, values in self.entries.items())
        sizes = {name: float(np.abs(values).max()) for name, values in self.entries.items()}
        if self.substance.families[0].kind == "head":
            sizes |= {name: _STANDING_WATER * sizes[name] for name in self.substance.amounts}
        scale = max(sizes.values())
        return abs(left) / scale if scale else 0.0


@dataclass(frozen=True, eq=False)
class Course:
    """A run as far as it got. `series` is over (time, quantity). `amounts` has the integral of each final field.

    `darcy_flux` is the final one, over (axis, vertex), where the flow is solved.
    With size classes, `distributions` has the `amounts` at some times since the run began or was resumed.
    """

    grid: TimeGrid
    series: np.ndarray
    balances: list[Balance]
    state: np.ndarray
    amounts: np.ndarray
    darcy_flux: np.ndarray | None
    ailments: list[Ailment]
    resumed_from: float | None
    distributions: dict[float, np.ndarray]

    @property
    def times(self) -> np.ndarray:
        return self.grid.times[: len(self.series)]

    def curve(self, case: Case, name: str, instants: ArrayLike) -> np.ndarray:
        """A quantity at any times that the run has reached."""
        series = self.series[:, list(case.quantities).index(name)]
        return self.grid.interpolate(series, instants, quantity_follows_jumps(case, name))

    def mass_doubts(self, case: Case) -> list[Doubt]:
        return [doubt for b in self.balances for doubt in balance_warnings(case, b.substance, b.entries, b.closure)]

    def quantities(self, case: Case) -> dict[str, float]:
        """Each at its own time. One whose time was not reached is not a number."""
        last = self.times[-1] * (1 + 1e-9)
        times = {name: quantity.time_within(self.times[-1]) for name, quantity in case.quantities.items()}
        return {name: float(self.curve(case, name, t)) if t <= last else np.nan for name, t in times.items()}


def _balances(case: Case, columns: Iterator[np.ndarray]) -> Iterator[Balance]:
    for substance in case.substances:
        yield Balance(substance, {name: next(columns) for name in (*substance.amounts, *substance.totals)})


def _levels_to_keep(case: Case, times: np.ndarray) -> list[int]:
    """Those at which the size distribution is kept. Clusters grow by powers of the time, so they crowd to the start."""
    wanted = times[-1] * np.array([0, *_DISTRIBUTION_SHARES])
    return np.unique(times.searchsorted(wanted * (1 - 1e-9))).tolist() if case.classes.per_doubling else []


def _course(bench: Workbench, history: History, values: Values | None, resumed_from: float | None) -> Course:
    assert history.latest is not None
    case, latest = bench.case, history.latest
    series, rest = np.split(history.rows, [len(case.quantities)], axis=1)
    for column, name in enumerate(case.quantities):
        if case.is_a_rate(name) and latest.step:
            series[0, column] = series[1, column]  # a flux is known only once a step is taken
    (state,) = bench.whole_states(latest.state, slice(-1, None))
    amounts, balances = state @ bench.vertex_weights, list(_balances(case, iter(rest.T)))
    return Course(
        grid=bench.time_grid(values),
        series=series,
        balances=balances,
        state=state,
        amounts=amounts,
        darcy_flux=bench.on_whole_mesh(bench.darcy_flux(latest, latest.step, values)) if case.solves_flow else None,
        ailments=bench.ailments(latest.peaks),
        resumed_from=resumed_from,
        distributions=history.distributions,
    )


def run(bench: Workbench, keeper: Keeper | None = None, values: Values | None = None) -> Iterator[Course]:
    """Yields the course once: at the end, or just before a failure or Ctrl-C is passed on."""
    history, times = keeper.resume() if keeper else History(), bench.time_grid(values).times
    resumed_from = float(times[history.latest.step]) if history.latest else None
    kept = _levels_to_keep(bench.case, times)
    try:
        with counting("Solving", len(times) - 1, history.latest.step if history.latest else 0) as reached:
            for stretch in bench.march(history.latest, values):
                history.add(stretch)
                for level in (level for level in kept if 0 <= stretch.step - level <= len(stretch.rows) - 2):
                    place = len(stretch.rows) - 1 + level - stretch.step
                    (state,) = bench.whole_states(stretch.state, slice(place, place + 1))
                    history.distributions[float(times[level])] = state @ bench.vertex_weights
                reached(stretch.step)
                if keeper:
                    keeper.after_steps(history)
    except (KeyboardInterrupt, ComputationError) as error:
        interrupted = isinstance(error, KeyboardInterrupt)
        # Interrupted ranks may have stopped at different steps, so none may wait for another.
        if history.latest and not (interrupted and bench.comm.size > 1):
            if keeper and interrupted:
                keeper.checkpoint(history)
            yield _course(bench, history, values, resumed_from)
        raise
    yield _course(bench, history, values, resumed_from)


def mass_doubts(bench: Workbench, values: Values | None = None) -> list[Doubt]:
    """For the commands that keep no balance. It costs a run, but only for a case that can lose mass."""
    try:
        return next(run(bench, values=values)).mass_doubts(bench.case) if may_lose_mass(bench.case) else []
    except ComputationError:  # the command's own solves say why
        return []
