"""Which programs run as compiled code, and which in NumPy and PETSc."""

from thermo_fd.arrays.compiler import CompilerError
from thermo_fd.arrays.native import Compiled
from thermo_fd.arrays.program import Program
from thermo_fd.arrays.runner import Interpreter, Runner
from thermo_fd.errors import InputError, warn
from thermo_fd.model.settings.general import Settings
from thermo_fd.physics.discretisation import Discretisation

# A shorter run on a small mesh, or fewer observations, would take less time than compiling.
_LEAST_STEPS = 100
_LEAST_OBSERVATIONS = 16
# From this many vertices on, any run is compiled, as that also takes less memory.
_LARGE_MESH = 10_000
# A longer program compiles too slowly.
_MOST_CALLS = 4000


class Runners:
    """A scheme's runners. Each is made once, and `bindings` has what it was last bound to.

    The choice depends only on the case, never on what is cached, so that a result can be repeated to the last digit.
    """

    def __init__(self, settings: Settings, discretisation: Discretisation) -> None:
        self._forced = bool(settings.solver.compile)
        self._compiles = settings.solver.compile is not False
        self._is_repeated = (
            settings.estimate.posterior or settings.solver.repeated
        )  # thousands of solves repay any compiling
        self._is_large = len(discretisation.space.whole.points) >= _LARGE_MESH
        self._runners: dict[tuple[Program, bool], Runner] = {}
        self.bindings: dict[Runner, tuple[object, int]] = {}

    def _compiled(self, program: Program) -> Runner:
        try:
            return Compiled(program)
        except CompilerError as error:
            if self._forced:
                raise InputError(
                    f"solver.compile: the C compiler failed ({error}). Set CC, or remove this key."
                ) from None
            warn([f"The C compiler failed ({error}), so this runs in NumPy, with the same results but more slowly."])
            self._compiles = False
            return Interpreter(program)

    def of(self, program: Program, steps: float, observations: int | None) -> Runner:
        """For a program that is called in every one of a run's `steps`, or else for that many `observations`."""
        often = (
            self._is_repeated
            or (steps >= _LEAST_STEPS or self._is_large)
            and (observations is None or observations >= _LEAST_OBSERVATIONS)
        )
        worthwhile = often and len(program.once) + len(program.each_call) <= _MOST_CALLS
        key = program, self._compiles and (worthwhile or self._forced)
        if key not in self._runners:
            self._runners[key] = self._compiled(program) if key[1] else Interpreter(program)
        return self._runners[key]

    def release(self, program: Program) -> None:
        """On a large mesh, what a program keeps between calls is worth more as free memory."""
        if self._is_large and (runner := self._runners.pop((program, False), None)):
            self.bindings.pop(runner, None)
