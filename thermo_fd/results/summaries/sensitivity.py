"""The result of `sensitivity`."""

import numpy as np

from thermo_fd.analysis.sensitivity import Gradient, Solved
from thermo_fd.doubts import Doubt, Kind
from thermo_fd.model.case import Case
from thermo_fd.results.record import Record


def record(result: Record, case: Case, finding: Solved | Gradient) -> None:
    match finding:
        case Solved(quantities, ailments):
            result.summary |= {"quantities": quantities, "gradient": {}, "normalised": {}}
            result.doubt(ailment.doubt for ailment in ailments)
            if case.settings.sensitivity.parameters is None:
                result.doubt(
                    Doubt(
                        Kind.DERIVATIVE,
                        f"parameters.{name}",
                        f"There is no gradient by {name}: it sets {key}, which is fixed while a case is solved.",
                    )
                    for name, key in case.structural.items()
                )
        case Gradient(name, slopes):
            value = result["quantities"][name]
            result["gradient"][name] = slopes
            result["normalised"][name] = {
                p: s * case.parameters[p] / value if value else None for p, s in slopes.items()
            }
            result.arrays["gradient"] = np.array([list(row.values()) for row in result["gradient"].values()])
