"""Work kept on disk so that a killed command can resume: a run's checkpoints, a sweep's samples, a fit's solves."""

from thermo_fd.results.stores.checkpoints import RunKeeper
from thermo_fd.results.stores.fingerprints import fingerprint
from thermo_fd.results.stores.samples import BatchStore, SampleStore
from thermo_fd.results.stores.solves import FitMemory

__all__ = ["BatchStore", "FitMemory", "RunKeeper", "SampleStore", "fingerprint"]
