"""C source to a loaded library, through a cache on disk that any number of processes may share."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import petsctools

# No flag here lets the compiler assume that numbers are finite, since a run must notice when they are not.
_FLAGS = ("-shared", "-fPIC", "-O2", "-ftree-vectorize", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math", "-w")
# Kernels only add and multiply, so they pass on what is not finite anyway. With these, zeros cost them nothing.
_KERNEL_FLAGS = (*_FLAGS, "-O3", "-ffinite-math-only", "-fno-signed-zeros")
_TUNINGS = (("-march=native", "-fvect-cost-model=dynamic"), ("-march=native",), ())


class CompilerError(RuntimeError):
    pass


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "thermo_fd" / "compiled"


@functools.cache
def _processor() -> str:
    """The nodes of a cluster may share a home folder but not their instruction sets."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), platform.machine())
    return platform.machine()


def _is_whole(path: Path) -> bool:
    """A library ends with its own checksum, as loading a damaged one could crash the process."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        return hashlib.sha256(content[:-32]).digest() == content[-32:]
    return False


def _compile(source: str, folder: Path, compiler: list[str], flags: Sequence[str]) -> bytes:
    (folder / "source.c").write_text(source, "utf-8")
    complaint = ""
    for tuning in _TUNINGS:
        try:
            command = [*compiler, *flags, *tuning, "source.c", "-o", "library.so", "-lm"]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, stdin=subprocess.DEVNULL)
        except OSError as error:
            raise CompilerError(f"{compiler[0]}: {error.strerror}") from None
        if done.returncode == 0:
            return (folder / "library.so").read_bytes()
        if done.returncode == -2:
            raise KeyboardInterrupt
        complaint = done.stderr.strip()[:300]
    raise CompilerError(complaint)


def _firedrakes_compiler() -> list[str]:
    return shlex.split(petsctools.get_petscvariables()["CC"])


def _usual_compiler() -> list[str]:
    """Not a bare `cc`: with conda-forge's compilers the machine may have none."""
    return shlex.split(os.environ.get("CC", "")) or _firedrakes_compiler()


@functools.cache
def library(source: str) -> ctypes.CDLL:
    return _cached(source, lambda folder: _compile(source, folder, _usual_compiler(), _FLAGS))


def kernel_library(identity: str, write: Callable[[], str]) -> ctypes.CDLL:
    """For code that has no twin in NumPy, so that Firedrake's own compiler must do if $CC fails.

    The source is written only if nothing is cached under its `identity`.
    """

    def build(folder: Path) -> bytes:
        source = write()
        try:
            return _compile(source, folder, _usual_compiler(), _KERNEL_FLAGS)
        except CompilerError:
            return _compile(source, folder, _firedrakes_compiler(), _KERNEL_FLAGS)

    return _cached(identity, build)


def _cached(identity: str, build: Callable[[Path], bytes]) -> ctypes.CDLL:
    """Processes that compile the same source at once each rename a whole file into place, so no lock is needed."""
    name = hashlib.sha256("\n".join([identity, *_KERNEL_FLAGS, _processor()]).encode()).hexdigest()[:32]
    cached = cache_folder() / f"{name}.so"
    if _is_whole(cached):
        with contextlib.suppress(OSError):
            return ctypes.CDLL(str(cached))
    with tempfile.TemporaryDirectory() as folder:
        content = build(Path(folder))
        with contextlib.suppress(OSError):  # with a cache that cannot be written, each process compiles for itself
            cached.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=cached.parent, suffix=".part", delete=False) as scratch:
                scratch.write(content + hashlib.sha256(content).digest())
            os.replace(scratch.name, cached)
            return ctypes.CDLL(str(cached))
        try:
            return ctypes.CDLL(str(Path(folder) / "library.so"))
        except OSError as error:
            raise CompilerError(str(error)) from None
