"""Work on each experiment, done here or shared with worker processes."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

from thermo_fd.analysis.estimation.experiment import Benches, Experiment
from thermo_fd.analysis.workers import WorkerPool
from thermo_fd.errors import ComputationError, InputError, warn
from thermo_fd.progress import track
from thermo_fd.workbench import SELF

Answer = TypeVar("Answer")
# By the number of each experiment: itself, and the function's other argument.
Tasks = Mapping[int, tuple[Experiment, Any]]


def _answers(function: Callable[[Experiment, Any], Any], tasks: Iterable[tuple[Experiment, Any]]) -> Any:
    """Or else the first error, which names its experiment."""
    found = []
    for experiment, argument in tasks:
        try:
            found.append(function(experiment, argument))
        except (ComputationError, InputError) as error:
            kind = InputError if isinstance(error, InputError) else ComputationError
            return kind(str(error) if experiment.name is None else f"Experiment {experiment.name}: {error}")
    return found


class _Order(NamedTuple):
    """Experiments go by a token. `new` has what a worker needs to build those that it has not met."""

    function: Callable[[Experiment, Any], Any]
    tasks: list[tuple[int, Any]]
    new: dict[int, tuple[Any, ...]]
    alive: set[int]


class _Helper:
    """A worker keeps its experiments, so that it sets each up once, and can differentiate the solve that it made."""

    def __init__(self) -> None:
        self._experiments: dict[int, Experiment] = {}
        self._benches = Benches()

    def __call__(self, order: _Order) -> Any:
        self._experiments = {token: kept for token, kept in self._experiments.items() if token in order.alive}
        for token, (case, data, variables) in order.new.items():
            self._experiments[token] = Experiment(self._benches(case, SELF), data, variables, case)
        return _answers(order.function, ((self._experiments[token], argument) for token, argument in order.tasks))


class Team:
    """This process and `jobs` − 1 others. An experiment's number decides which of them has it."""

    def __init__(self, jobs: int = 1) -> None:
        self._jobs, self._pool = jobs, WorkerPool(_Helper(), jobs - 1)
        self._tokens: weakref.WeakKeyDictionary[Experiment, int] = weakref.WeakKeyDictionary()
        self._count = itertools.count()

    def __enter__(self) -> Team:
        return self

    def __exit__(self, *_: object) -> None:
        self.dismiss()

    def dismiss(self) -> None:
        """From now on, this process does all the work."""
        self._pool.close()
        self._jobs = 1

    def _order(self, function: Callable[[Experiment, Any], Any], tasks: list[tuple[Experiment, Any]]) -> _Order:
        new = {}
        for experiment in (experiment for experiment, _ in tasks if experiment not in self._tokens):
            token = self._tokens[experiment] = next(self._count)
            new[token] = experiment.case, experiment.data, experiment.variables
        named = [(self._tokens[experiment], argument) for experiment, argument in tasks]
        return _Order(function=function, tasks=named, new=new, alive=set(self._tokens.values()))

    def map(self, function: Callable[[Experiment, Any], Answer], tasks: Tasks, label: str = "") -> dict[int, Answer]:
        """With a `label`, this process's share shows its progress."""
        shares = [[number for number in tasks if number % self._jobs == job] for job in range(self._jobs)]
        asked = {job: share for job, share in enumerate(shares[1:]) if share}
        self._pool.ask({job: self._order(function, [tasks[k] for k in share]) for job, share in asked.items()})
        own = [tasks[number] for number in shares[0]]
        answers = [_answers(function, track(own, label, len(own)) if label and len(own) > 1 else own)]
        try:
            answers += map(self._pool.answer, asked)
        except ComputationError as error:  # a search would take this for a failed solve, and go on
            self.dismiss()
            warn([f"{error} This process goes on alone."])
            return self.map(function, tasks, label)
        for failure in (answer for answer in answers if isinstance(answer, Exception)):
            raise failure
        found = dict(zip(itertools.chain(shares[0], *asked.values()), itertools.chain(*answers), strict=True))
        return {number: found[number] for number in tasks}
