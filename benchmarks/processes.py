"""Runs a measurement or a baseline in a process of its own, and reads its figures."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
REFERENCE = HERE.parent / "tests" / "reference"
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
ENVIRONMENT = {
    **os.environ,
    "OMP_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}


def python(*arguments: Any, ranks: int = 1, **environment: str) -> str:
    crowded = ["--oversubscribe", "--bind-to", "none"] if ranks > (os.cpu_count() or 1) else []
    command = [*([MPIEXEC, *crowded, "-n", str(ranks)] if ranks > 1 else []), sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=ENVIRONMENT | environment, check=True, stdout=subprocess.PIPE, text=True).stdout


def figures(printed: str) -> dict[str, Any]:
    return json.JSONDecoder().raw_decode(printed[printed.index("{") :])[0]


def measure(name: str, *arguments: Any, **options: Any) -> dict[str, Any]:
    return figures(python(HERE / "measure.py", name, json.dumps(arguments), **options))
