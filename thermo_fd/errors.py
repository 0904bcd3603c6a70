"""The two ways in which a command can fail, and the way a result casts doubt on itself."""

import difflib
import sys
import traceback
import warnings
from collections.abc import Iterable

from thermo_fd.doubts import Doubt


class InputError(ValueError):
    """The case, a data file or an argument is wrong. The message names which. Exit status 2.

    Example:
        >>> thermo_fd.load_case(thermo_fd.example("column"), {"time.stepp": 0.1})
        Traceback (most recent call last):
        thermo_fd.errors.InputError: ...Did you mean 'step'?
    """


class ComputationError(RuntimeError):
    """Valid input, but the computation failed. Exit status 1.

    The message gives the cause. With `out`, what was done is saved, and `load_result` reads it.

    Example:
        >>> case = thermo_fd.load_case(thermo_fd.example("column"), {"source.u": "1000 * (1 + u1^2)"})
        >>> try:
        ...     thermo_fd.Simulation(case).solve()
        ... except thermo_fd.ComputationError as error:
        ...     print(error)
        u1 is not finite at t = ...
    """


class StorageError(OSError):
    """Work that is only kept for resuming could not be written. The command goes on, and warns with this message."""


class ResultWarning(UserWarning):
    """A result may be wrong. The message gives the remedy. It is also kept in `Result.warnings`.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=thermo_fd.ResultWarning):
        ...     thermo_fd.check(thermo_fd.load_case(thermo_fd.example("column"), {"parameters.speed": 500}))
        Traceback (most recent call last):
        thermo_fd.errors.ResultWarning: ...Péclet...
    """


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that suggests what an unknown name was meant to be."""
    names = list(known)
    lowered = {candidate.lower(): candidate for candidate in names}
    close = difflib.get_close_matches(name.lower()[:100], lowered, n=1, cutoff=0.5)
    if close:
        return f"Did you mean '{lowered[close[0]]}'?"
    if not names:
        return "There are none to choose from."
    return f"Choose from: {', '.join(names[:25])}{', ...' if len(names) > 25 else ''}."


def warn(messages: Iterable[str | Doubt]) -> None:
    """Issue each as a ResultWarning that points at the user's own line."""
    for message in messages:
        packages = (str(f.f_globals.get("__name__")).split(".")[0] for f, _ in traceback.walk_stack(sys._getframe()))
        ours = ("thermo_fd", "contextlib", "pyadjoint")
        level = next((level for level, package in enumerate(packages, 1) if package not in ours), 1)
        warnings.warn(str(message), ResultWarning, stacklevel=level)


def require_type(value: object, kinds: type | tuple[type, ...], key: str, wanted: str) -> None:
    if not isinstance(value, kinds):
        raise InputError(f"{key}: expected {wanted}, but got {type(value).__name__}.")
