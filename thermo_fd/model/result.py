"""What a command found."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(eq=False)
class Result:
    """`summary` is what summary.json holds, and `result[key]` reads it. `arrays` is what arrays.npz holds.

    An analysis fills a result as it goes, so that what is done survives a failure or Ctrl-C.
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
