"""The stored samples of a sweep: one entry for each point of a polynomial fit, or for each batch of draws."""

from pathlib import Path

from thermo_fd.analysis.sampling.batches import Batch, kept_counts
from thermo_fd.analysis.uncertainty.sampling import Bound, Sample, Task, band_times
from thermo_fd.model.case import Case
from thermo_fd.results.stores import released
from thermo_fd.results.stores.fingerprints import fingerprint
from thermo_fd.results.stores.store import Store, entry_name

_SAMPLE_FORMAT = 1
# It also stands for the way that a seed becomes a field.
_BATCH_FORMAT = 1


def _random_fields(case: Case) -> list[str]:
    return [repr((name, given)) for name, given in case.settings.uq.uncertain.items() if given.covariance]


def _is_suspect(sample: Sample) -> bool:
    """Whether it is from before health was recorded, and its concentrations look as an unstable run leaves them."""
    if "state" not in sample or "warnings" in sample:
        return False
    return bool(sample["state"][1:].min() < -0.01 * sample["state"][1:].max())


class SampleStore:
    """The samples of a polynomial fit, each filed by the values of its inputs."""

    def __init__(self, folder: Path, case: Case) -> None:
        uq, fields = case.settings.uq, _random_fields(case)
        later = fields + ["more band times"] * (case.settings.accuracy.tolerance is not None)
        self._store = Store(
            folder / "samples",
            _SAMPLE_FORMAT,
            fingerprint(case, "samples", uq.error_bound, uq.gradients, fields, band_times(case)),
            released.of_case(case, uq.error_bound, uq.gradients, case.settings.solver.petsc, *later),
        )

    @staticmethod
    def _name(task: Task) -> str:
        return entry_name([list(task.values.items()), task.orders])

    def load(self, task: Task) -> Sample | None:
        sample = self._store.load(self._name(task))
        return sample if sample and not _is_suspect(sample) and Bound.held_by(sample) >= task.bound else None

    def save(self, task: Task, sample: Sample) -> None:
        inputs = {"input_names": list(task.values), "inputs": list(task.values.values())}
        self._store.save(self._name(task), {**inputs, **sample})


class BatchStore:
    """The draws of a sampled sweep. They share no folder with the samples of polynomials, whose fields are modes."""

    def __init__(self, folder: Path, case: Case) -> None:
        uq = case.settings.uq
        drawn = [list(uq.uncertain), _random_fields(case), uq.seed, uq.joint and uq.joint.fingerprint]
        kept = [len(band_times(case)), kept_counts(case)]
        self._store = Store(
            folder / "samples",
            _BATCH_FORMAT,
            fingerprint(case, "batches", drawn, kept),
            released.of_case(case, _BATCH_FORMAT, case.settings.solver.petsc, drawn, kept),
        )

    @staticmethod
    def _name(task: Batch) -> str:
        about = [task.level.space, task.level.time, task.first, len(task.numbers), int(task.bound), task.orders]
        return entry_name(about, [task.numbers.ravel()])

    def load(self, task: Batch) -> Sample | None:
        return self._store.load(self._name(task))

    def save(self, task: Batch, sample: Sample) -> None:
        self._store.save(self._name(task), sample)
