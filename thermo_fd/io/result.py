"""What a command found."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from thermo_fd.model.fields import Families, Family, Kind, field_names
from thermo_fd.model.parser import parse


@dataclass(eq=False)
class Result:
    """`summary` is what summary.json holds, and `result[key]` reads it. `arrays` is what arrays.npz holds.

    A result is filled as the analysis goes, so that what is done survives a failure or Ctrl-C.
    """

    summary: dict[str, Any]
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def __getitem__(self, key: str) -> Any:
        return self.summary[key]

    def __repr__(self) -> str:
        return f"Result(summary: {', '.join(self.summary)}; arrays: {', '.join(self.arrays)})"

    @property
    def command(self) -> str:
        return self.summary["command"]

    @property
    def warnings(self) -> list[str]:
        return self.summary.setdefault("warnings", [])

    @property
    def families(self) -> Families:
        """A result from before they were listed has those of the paper."""
        if "families" in self.summary:
            return Families.of_summary(self.summary)
        kinds: dict[str, Kind] = {"theta": "heat", "u": "mobile", "v": "deposit"}
        written = str(self["case"]["model"]["species"])
        species = int(parse(written, self["parameters"], "model.species").evaluate(self["parameters"]))
        return Families(tuple(Family(name, kind, field_names(name, kind, species)) for name, kind in kinds.items()))

    @property
    def balance_entries(self) -> list[str]:
        """The columns of the array `balance`."""
        return [name for name in self["mass_balance"] if name not in ("initial", "closure")]
