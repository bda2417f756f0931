"""Run the installed programs, and what they are compared with, as a user would."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple


class Run(NamedTuple):
    seconds: float
    gigabytes: float  # peak resident memory


def timed(program: str, *args: object, folder: Path, **environment: str) -> Run:
    """Run a program of this Python installation in ``folder``."""
    command = [str(Path(sys.executable).with_name(program)), *map(str, args)]
    with (folder / "console.txt").open("w") as console:
        start = time.perf_counter()
        process = subprocess.Popen(
            command, cwd=folder, env=os.environ | environment, stdout=console, stderr=console
        )
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{program} failed:\n{(folder / 'console.txt').read_text()[-2000:]}")
    return Run(time.perf_counter() - start, usage.ru_maxrss / 2**20)


def refine(args: Sequence[object], folder: Path, prefix: str = "out") -> tuple[dict, Run]:
    """The JSON record of one run of rrr_cctbx.refine, and its cost."""
    run = timed("rrr_cctbx.refine", *args, f"output.prefix={prefix}", "--overwrite", folder=folder)
    return json.loads((folder / f"{prefix}.json").read_text()), run


def judged(judge: Path, model: Path, *args: object) -> dict:
    """The figures of an outside scorer that prints one line of JSON."""
    command = [sys.executable, str(judge), str(model), *map(str, args)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
