"""What difference does a setting make? Each value is tried alone on sets of the panel.

python -m benchmarks.sweep FOLDER GROUP.NAME=VALUE ... [--only NAME ...] [--parameters WORD ...]
    [--work FOLDER] [--jobs N]

FOLDER is that of benchmarks.panel. The changes are against runs with the program's own settings.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.commands import add_work, assignment, refine, work_folder
from benchmarks.panel import add_panel, entries_of, words_of
from benchmarks.table import print_table


def figures(args: argparse.Namespace, work: Path, settings: list[str]) -> np.ndarray:
    """The R-work, R-free and CPU seconds of each set, with these settings."""
    folder = work / ("".join(settings) or "default")
    folder.mkdir(exist_ok=True)

    def run(entry: dict) -> list[float]:
        record, cost = refine(words_of(entry, args), folder, entry["name"], settings=settings)
        return [record["final"]["r_work"], record["final"]["r_free"], cost.cpu_seconds]

    with ThreadPoolExecutor(args.jobs) as pool:
        return np.array(list(pool.map(run, entries_of(args))))


def row(name: str, found: np.ndarray, usual: np.ndarray) -> list[object]:
    r_work, r_free, _ = (found - usual).T
    return [
        name,
        f"{np.median(r_work):+.4f}",
        f"{np.median(r_free):+.4f}",
        f"{r_free.min():+.4f} to {r_free.max():+.4f}",
        f"{np.sum((r_work == 0) & (r_free == 0))} of {len(usual)}",
        f"{found[:, 2].sum() / usual[:, 2].sum():.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_panel(parser)
    parser.add_argument("values", nargs="+", type=assignment, metavar="GROUP.NAME=VALUE")
    add_work(parser)
    args = parser.parse_args()
    header = "Setting", "R-work, median", "R-free, median", "R-free, range", "Unchanged", "Time"
    with work_folder(args.work, "sweep") as work:
        usual = figures(args, work, [])
        print_table(header, (row(each, figures(args, work, [each]), usual) for each in args.values))


if __name__ == "__main__":
    main()
