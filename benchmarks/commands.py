"""Run the installed programs, and what they are compared with, as a user would."""

import argparse
import contextlib
import hashlib
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import psutil

from rrr_cctbx.core.settings import Settings

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
OWN_JUDGE = Path(__file__).resolve().parent / "scorers" / "judge.py"
# These variables name the monomer library and the rotamer contours that the scorers read.
_LIBRARIES = "MMTBX_CCP4_MONOMER_LIB", "CLIBD_MON", "TOP8000"
_SAMPLE_SECONDS = 0.5  # between samples of the memory, each of which takes some milliseconds
_LAUNCHER = Path(__file__).resolve().with_name("overridden.py")


class Run(NamedTuple):
    seconds: float
    gigabytes: float  # the peak memory of all its processes together
    cpu_seconds: float


class FailedError(RuntimeError):
    """A program ended with an error."""


def timed(program: str, *args: object, folder: Path, name: str = "", **environment: str) -> Run:
    """Run a program of this Python installation in ``folder``."""
    command = [str(Path(sys.executable).with_name(program)), *map(str, args)]
    path = folder / f"{name or program}.console"
    with path.open("w") as console:
        start = time.perf_counter()
        process = subprocess.Popen(
            command, cwd=folder, env=os.environ | environment, stdout=console, stderr=console
        )
        with _watched(process.pid) as samples:
            _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - start
    if status:
        raise FailedError(f"{program} failed in {folder}:\n{path.read_text()[-2000:]}")
    gigabytes = max([usage.ru_maxrss / 2**20, *samples])
    return Run(seconds, gigabytes, usage.ru_utime + usage.ru_stime)


@contextlib.contextmanager
def _watched(pid: int) -> Iterator[list[float]]:
    """Sample the GB that a process and its children hold together, whenever it has children.

    Memory that they share counts once. Only Linux can tell that, and only there does a run fork.
    """
    samples: list[float] = []
    ended = threading.Event()

    def watch() -> None:
        while psutil.LINUX and not ended.wait(_SAMPLE_SECONDS):
            with contextlib.suppress(psutil.Error):  # a process has just ended
                parent = psutil.Process(pid)
                if children := parent.children(recursive=True):
                    shares = (each.memory_full_info().pss for each in (parent, *children))
                    samples.append(sum(shares) / 2**30)

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield samples
    finally:
        ended.set()
        thread.join()


def kept(path: Path, key: Sequence[object], make: Callable[[], dict]) -> dict:
    """What ``make`` returned when it last finished with this key, or else returns now."""
    words = list(map(str, key))
    if path.exists() and (old := json.loads(path.read_text()))["key"] == words:
        return old["value"]
    path.unlink(missing_ok=True)
    value, partial = make(), path.with_suffix(f".{os.getpid()}")
    partial.write_text(json.dumps({"key": words, "value": value}))
    partial.replace(path)
    return value


def once(program: str, *args: object, folder: Path, name: str, **environment: str) -> Run:
    """As ``timed``, unless the same command has finished in ``folder`` under this name."""

    def run() -> dict:
        return timed(program, *args, folder=folder, name=name, **environment)._asdict()

    return Run(**kept(folder / f"{name}.run", [program, *args, environment], run))


def refine(
    args: Sequence[object],
    folder: Path,
    prefix: str = "out",
    *,
    settings: Sequence[str],
    **environment: str,
) -> tuple[dict, Run]:
    """Run rrr_cctbx.refine, and return its JSON record and its cost. A finished run is reused.

    ``settings`` has the assignments that were given to --set.
    """
    program, words = "rrr_cctbx.refine", [*args, f"output.prefix={prefix}", "--overwrite"]
    if settings:
        # Started by its path and with -P, the launcher imports the same package as the command.
        program, words = "python", ["-P", _LAUNCHER, *settings, "--", *words]
    files = [path for arg in args if (path := folder / str(arg)).is_file()]

    def run() -> dict:
        return timed(program, *words, folder=folder, name=prefix, **environment)._asdict()

    cost = kept(folder / f"{prefix}.run", [*words, environment, *map(_digest, files)], run)
    return json.loads((folder / f"{prefix}.json").read_text()), Run(**cost)


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def script(path: Path, *args: object) -> str:
    """What an outside Python script prints."""
    command = [sys.executable, str(path), *map(str, args)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | ONE_THREAD)
    if done.returncode:
        raise FailedError(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
    return done.stdout


def judged(judge: Path, model: Path, *args: object, keep: Path | None = None) -> dict:
    """The figures of a scorer that prints one line of JSON, kept in the file ``keep``."""

    def score() -> dict:
        return json.loads(script(judge, model, *args))

    if keep is None:
        return score()
    libraries = filter(None, map(os.environ.get, _LIBRARIES))
    return kept(keep, [judge, model, model.stat().st_mtime_ns, *args, *libraries], score)


def stripped(judge: Path, model: Path, path: Path) -> Path:
    """One conformer, with no hydrogens or anisotropy, by the script beside the judge."""
    if not path.exists():
        script(judge.with_name("strip.py"), model, path)
    return path


def add_judge(parser: argparse.ArgumentParser) -> None:
    """Add the option --judge, whose default is benchmarks/scorers/judge.py."""
    about = "another judge.py, with its own scorers beside it; see benchmarks/README.md"
    parser.add_argument("--judge", type=Path, default=OWN_JUDGE, help=about)


def plantable(names: Sequence[str], planted: Collection[str], judge: Path) -> list[str]:
    """Return the sets that can be run: the planted ones need a plant.py beside the judge."""
    left_out = [] if judge.with_name("plant.py").exists() else [n for n in names if n in planted]
    if left_out:
        print(f"Left out, since {judge.parent} has no plant.py: {', '.join(left_out)}.\n")
    return [name for name in names if name not in left_out]


def assignment(text: str) -> str:
    """Check an argument of the form GROUP.NAME=VALUE, and return it."""
    try:
        Settings().overridden(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return text


def add_settings(parser: argparse.ArgumentParser) -> None:
    """Add the option --set, whose assignments are checked and kept as ``settings``."""
    parser.add_argument(
        "--set",
        dest="settings",
        nargs="+",
        action="extend",
        type=assignment,
        default=[],
        metavar="GROUP.NAME=VALUE",
        help="override settings, which python -m benchmarks.settings lists",
    )


def add_work(parser: argparse.ArgumentParser) -> None:
    about = "a folder that keeps the outputs; finished runs are reused, even if the code changed"
    parser.add_argument("--work", "--keep", type=Path, help=about)


@contextlib.contextmanager
def work_folder(given: Path | None, name: str) -> Iterator[Path]:
    """Each benchmark has a folder of its own in the one given: delete that to run it anew."""
    with tempfile.TemporaryDirectory() as scratch:
        work = (given or Path(scratch)).resolve() / name
        work.mkdir(parents=True, exist_ok=True)
        yield work
