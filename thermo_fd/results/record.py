"""What a command found, as plain keys and arrays."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from thermo_fd.doubts import Doubt, Kind
from thermo_fd.model.fields import Families, Family, field_names
from thermo_fd.model.formulas.parser import parse


@dataclass(eq=False)
class Record:
    """`summary` is what summary.json holds, and `result[key]` reads it. `arrays` is what arrays.npz holds.

    A result is filled as the analysis goes, so that what is done survives a failure or Ctrl-C.
    """

    summary: dict[str, Any]
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def __getitem__(self, key: str) -> Any:
        return self.summary[key]

    def __contains__(self, key: object) -> bool:
        return key in self.summary

    def __iter__(self) -> Iterator[str]:
        return iter(self.summary)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(summary: {', '.join(self.summary)}; arrays: {', '.join(self.arrays)})"

    @property
    def command(self) -> str:
        """The name of the command that made it, such as "run"."""
        return self.summary["command"]

    @property
    def warnings(self) -> list[str]:
        """Why a number may be wrong, each with its remedy. They were also issued as ResultWarnings."""
        return self.summary.setdefault("warnings", [])

    @property
    def doubts(self) -> list[Doubt]:
        """The warnings, each with its kind and its key."""
        typed = {entry["text"]: (Kind(entry["kind"]), entry["key"]) for entry in self.summary.get("doubts", ())}
        return [Doubt(*typed.get(text, (Kind.UNKNOWN, "")), text) for text in self.warnings]

    def doubt(self, doubts: Iterable[Doubt]) -> None:
        """Add these warnings. What has been said is not said again."""
        for doubt in list(doubts):
            if doubt.text not in self.warnings:
                self.warnings.append(doubt.text)
                self.summary.setdefault("doubts", []).append(doubt._asdict())

    def warn(self, kind: Kind, key: str, text: str) -> None:
        """Add one warning. `key` is the key of the case that it is about."""
        self.doubt([Doubt(kind, key, text)])

    def withdraw(self, outdated: Callable[[Doubt], bool]) -> None:
        """Drop the warnings for which `outdated` is true."""
        kept = [doubt for doubt in self.doubts if not outdated(doubt)]
        self.summary |= {"warnings": [], "doubts": []}
        self.doubt(kept)

    @property
    def families(self) -> Families:
        """The fields, by family. A result from before they were listed has those of the paper."""
        if "families" in self.summary:
            return Families.of_summary(self.summary)
        kinds: dict[str, Any] = {"theta": "heat", "u": "mobile", "v": "deposit"}
        written = str(self["case"]["model"]["species"])
        species = int(parse(written, self["parameters"], "model.species").evaluate(self["parameters"]))
        return Families(tuple(Family(name, kind, field_names(name, kind, species)) for name, kind in kinds.items()))

    @property
    def balance_entries(self) -> list[str]:
        """The columns of the array `balance`."""
        return [name for name in self["mass_balance"] if name not in ("initial", "closure")]
