"""The public result: a record that can also draw itself, and hand over its surrogates and its draws."""

import math
import os
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from thermo_fd.report.sheets import sheets
from thermo_fd.results import folder as results
from thermo_fd.results.inference_data import inference_data
from thermo_fd.results.record import Record

if TYPE_CHECKING:
    from thermo_fd.results.surrogate import Surrogate


def pages() -> ModuleType:
    """The module that draws. It is loaded late, as matplotlib is slow to import."""
    from thermo_fd.report import page

    return page


def save(result: Record, folder: Path) -> None:
    results.save(result, folder, sheets, lambda *given: pages().write_report(*given))


class Result(Record):
    """What a command found. Read its `warnings` before its numbers.

    Attributes:
        summary: What summary.json holds. `result[key]` reads it, and each command names its own keys.
        arrays: The NumPy arrays, by name.

    Example:
        >>> result = thermo_fd.check(thermo_fd.example("column"))
        >>> result.command, result["parameters"]["speed"], result.warnings
        ('check', 5.0, [])
    """

    def _repr_html_(self) -> str:
        return pages().for_notebook(self)

    def figures(self) -> dict[str, Any]:
        """Draw the plots of the report, for further styling.

        Returns:
            A new matplotlib Figure for each plot, by the name of its file.

        Example:
            >>> figure = thermo_fd.run(thermo_fd.example("column")).figures()["series"]
            >>> figure.savefig("series.pdf")
        """
        return pages().figures(self)

    def tables(self) -> dict[str, Any]:
        """The tables of the report, and the curves behind its plots, with all their digits.

        Returns:
            A pandas DataFrame for each, by the name of its CSV file. A unit is in the column `unit`, or in
            brackets in a column's title.

        Example:
            >>> table = thermo_fd.run(thermo_fd.example("column")).tables()["quantities"]
            >>> list(table["quantity"]), bool((table["error"] > 0).all())
            (['effluent', 'retained'], True)
        """
        import pandas  # it is slow to import

        return {
            name: pandas.DataFrame(
                [[math.nan if cell is None else cell for cell in row] for row in rows], columns=header
            )
            for name, (header, rows) in sheets(self).items()
        }

    def surrogate(self, name: str) -> "Surrogate":
        """An output of `uq` as a function of the inputs.

        Args:
            name: A key of `statistics`.

        Returns:
            A callable that takes each input by name, as a number or an array.
            Its `polynomial` and `germ` are chaospy's. A sweep by sampling has none, and raises InputError.

        Example:
            >>> speed = {"distribution": "uniform", "min": 4.5, "max": 5.5}
            >>> changes = {"uncertain.speed": speed, "uq.error_bound": False}
            >>> case = thermo_fd.load_case(thermo_fd.example("column"), changes)
            >>> thermo_fd.uq(case).surrogate("retained")(speed=[4.8, 5.2]).shape
            (2,)
        """
        from thermo_fd.results.surrogate import Surrogate  # chaospy is slow to import

        return Surrogate(self, name)

    def to_arviz(self) -> Any:
        """The draws of a fit with estimate.posterior = true, and their pointwise log likelihood.

        Returns:
            An arviz.InferenceData. The draws are resampled, so its `attrs` have their effective number.

        Example:
            >>> only_a = {"parameters": {"A1": {"min": 0.01, "max": 1}}, "posterior": True}
            >>> case = thermo_fd.load_case(thermo_fd.example("column"), {"estimate": only_a})
            >>> list(thermo_fd.estimate(case).to_arviz().posterior)
            ['A1']
        """
        return inference_data(self.summary, self.arrays)


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read back what a command wrote, with this release or an earlier one.

    Args:
        folder: The command's `out`.

    Returns:
        The same Result. Its `status` is "done", "failed" or "interrupted".

    Example:
        >>> _ = thermo_fd.run(thermo_fd.example("column"), "results")
        >>> thermo_fd.load_result("results")["status"]
        'done'
    """
    return Result(**vars(results.load(folder)))
