"""The public result: a record that can also draw itself, and hand over its surrogates and its draws."""

import os
from types import ModuleType
from typing import TYPE_CHECKING, Any

from thermo_fd.results.folder import load
from thermo_fd.results.inference_data import inference_data
from thermo_fd.results.record import Record

if TYPE_CHECKING:
    from thermo_fd.results.surrogate import Surrogate


def pages() -> ModuleType:
    """The module that draws. It is loaded late, as matplotlib is slow to import."""
    from thermo_fd.report import page

    return page


class Result(Record):
    """What a command found."""

    def _repr_html_(self) -> str:
        return pages().for_notebook(self)

    def figures(self) -> dict[str, Any]:
        """Each plot of the report as a new matplotlib Figure, by the name of its file."""
        return pages().figures(self)

    def surrogate(self, name: str) -> "Surrogate":
        """An output of `uq` as a function of the inputs, and as chaospy's own polynomial."""
        from thermo_fd.results.surrogate import Surrogate  # chaospy is slow to import

        return Surrogate(self, name)

    def to_arviz(self) -> Any:
        """A posterior's draws and their pointwise log likelihood, as an InferenceData."""
        return inference_data(self.summary, self.arrays)


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read back what a command wrote to its --out folder."""
    return Result(**vars(load(folder)))
