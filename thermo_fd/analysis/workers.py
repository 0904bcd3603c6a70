"""Worker processes for `--jobs`.

They are plain subprocesses with the environment that Python started with. multiprocessing would hand
them the variables that MPI has set since, and would need a main guard in every user's script.
"""

import contextlib
import os
import pickle
import selectors
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import cloudpickle

from thermo_fd import progress
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.launcher import environment_of_a_lone_process


def require_jobs_or_ranks(jobs: int, ranks: int) -> None:
    if jobs > 1 and ranks > 1:
        raise InputError("--jobs: use either --jobs or mpiexec, not both.")


class WorkerPool:
    """Applies a function to tasks. A worker ends when its input closes, so none outlives its parent long.

    The function may hold lambdas, and what the user's own script defines.
    """

    def __init__(self, function: Callable[[Any], Any], jobs: int) -> None:
        self._function, self._jobs = function, jobs
        self._workers: list[Any] = []

    def _send(self, worker: Any, message: Any) -> None:
        try:
            packed = cloudpickle.dumps(message)
        except (pickle.PicklingError, TypeError) as error:
            raise InputError(f"--jobs: the case holds what no other process can take ({error}). Use one job.") from None
        with contextlib.suppress(BrokenPipeError):  # reading from the worker reports its death
            worker.stdin.write(packed)
            worker.stdin.flush()

    def _start(self, count: int) -> None:
        # The user's folders go last, or a file there such as signal.py would hide the module that Python needs.
        own = {os.getcwd(), os.path.dirname(os.path.abspath(sys.argv[0]))}
        search = sorted(map(os.path.abspath, sys.path), key=own.__contains__)
        start = f"import sys; sys.path[:] = {search!r}; import {__name__} as workers; workers.serve()"
        command, environment = [sys.executable, "-P", "-c", start], environment_of_a_lone_process()
        new = [
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
            for _ in range(count - len(self._workers))
        ]
        self._workers += new
        for worker in new:
            self._send(worker, self._function)

    def _receive(self, worker: Any, task: object) -> Any:
        try:
            return pickle.load(worker.stdout)
        except (EOFError, pickle.UnpicklingError):
            raise ComputationError(f"A worker died on {task}. Was memory short?") from None

    def ask(self, tasks: Mapping[int, Any]) -> None:
        """Give each of these workers its own task, for a function that keeps something from one task to the next."""
        self._start(max(tasks, default=-1) + 1)
        for number, task in tasks.items():
            self._send(self._workers[number], task)

    def answer(self, number: int) -> Any:
        return self._receive(self._workers[number], "its share of the work")

    def map(self, tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        """Each task's position and answer, as they finish."""
        self._start(min(self._jobs, len(tasks)))
        waiting, idle = list(enumerate(tasks))[::-1], list(self._workers)
        with selectors.DefaultSelector() as busy:
            while waiting or busy.get_map():
                while waiting and idle:
                    worker, (position, task) = idle.pop(), waiting.pop()
                    self._send(worker, task)
                    busy.register(worker.stdout, selectors.EVENT_READ, (worker, position))
                for key, _ in busy.select():
                    worker, position = busy.unregister(key.fileobj).data
                    answer = self._receive(worker, tasks[position])
                    if isinstance(answer, Exception):
                        raise answer
                    idle.append(worker)
                    yield position, answer

    def close(self) -> None:
        while self._workers:
            (worker := self._workers.pop()).kill()
            worker.communicate()


def serve() -> None:
    """A worker's whole life: read the function, then answer tasks until the input closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C
    answers = os.fdopen(os.dup(1), "wb", buffering=2**20)
    os.dup2(2, 1)  # whatever a library prints must not land among the answers
    progress.silence()
    with contextlib.suppress(EOFError, BrokenPipeError):
        function = pickle.load(sys.stdin.buffer)
        while True:
            try:
                answer = function(pickle.load(sys.stdin.buffer))
            except InputError as error:
                answer = error
            cloudpickle.dump(answer, answers)
            answers.flush()
