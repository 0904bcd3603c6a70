"""Draws the figures in docs/figures again, by running the commands of the pages that show them.

The figure docs/figures/FOLDER-NAME.png is results/FOLDER/NAME.png of those commands.
Give some FOLDERs as arguments to draw only theirs. Name too any that their commands read.
"""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent


def is_wanted(folder: str) -> bool:
    return folder in sys.argv[1:] or not sys.argv[1:]


for page in (ROOT / "README.md", ROOT / "docs" / "gallery.md"):
    with tempfile.TemporaryDirectory() as folder:
        for program, rest in re.findall(r"^(thermo-fd|python) (.*)", page.read_text(), re.MULTILINE):
            first, *arguments = shlex.split(rest, comments=True)
            if not all(map(is_wanted, re.findall(r"--out results/(\w+)", rest))):
                continue
            start = ["-m", "thermo_fd", first] if program == "thermo-fd" else [str(ROOT / first)]
            subprocess.run([sys.executable, *start, *arguments], cwd=folder, check=True)
        for result, name in re.findall(r"figures/(\w+)-(\w+)\.png", page.read_text()):
            if not is_wanted(result):
                continue
            shutil.copy(
                Path(folder, "results", result, f"{name}.png"), ROOT / "docs" / "figures" / f"{result}-{name}.png"
            )
