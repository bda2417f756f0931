"""The default run on a panel of deposited models, and whether it chose the best ADP model.

python -m benchmarks.panel FOLDER [--forced] [--work FOLDER] [--only NAME ...] [--jobs N]

FOLDER has an index.tsv with the columns name, model and data, and a folder for each name. R values
are the run's own, from cctbx. --forced adds a run with each ADP model that was not chosen.
"""

import argparse
import csv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from benchmarks.commands import add_settings, add_work, refine, work_folder
from benchmarks.table import print_table

ADP_MODELS = "isotropic", "tls", "anisotropic"
_TIE = 0.002  # in R-free


def add_panel(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that say which sets are run, and how."""
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--parameters", nargs="+", default=[], help="such as seed=1")
    parser.add_argument("--jobs", type=int, default=1, help="runs side by side")


def entries_of(args: argparse.Namespace) -> list[dict]:
    """The chosen rows of the panel's index."""
    with (args.folder / "index.tsv").open() as index:
        entries = list(csv.DictReader(index, delimiter="\t"))
    return [entry for entry in entries if args.only is None or entry["name"] in args.only]


def words_of(entry: dict, args: argparse.Namespace) -> list[object]:
    """The command's arguments for one set."""
    folder = args.folder.resolve() / entry["name"]
    files = {folder / entry["model"], folder / entry["data"], *folder.glob("*.cif")}
    return [*sorted(files), "nproc=1", *args.parameters]


def figures(entry: dict, args: argparse.Namespace, work: Path) -> dict:
    """The record of the default run, with the R-free of each ADP model under "forced"."""
    name, words = entry["name"], words_of(entry, args)
    record, run = refine(words, work, name, settings=args.settings)
    forced = {record["displacements"]["model"]: record["final"]["r_free"]}
    for model in ADP_MODELS if args.forced else ():
        if model not in forced:
            choice = f"refine.displacements={model}"
            other, _ = refine([*words, choice], work, f"{name}_{model}", settings=args.settings)
            forced[model] = other["final"]["r_free"]
    return {**record, "forced": forced, "cpu": run.cpu_seconds}


def lag(found: dict) -> float:
    """How far R-free is above that of the best ADP model."""
    return found["final"]["r_free"] - min(found["forced"].values())


def row(entry: dict, found: dict, forced: bool) -> list[object]:
    final, displacements = found["final"], found["displacements"]
    return [
        entry["name"],
        f"{found['initial']['r_free']:.4f}",
        f"{final['r_work']:.4f} / {final['r_free']:.4f}",
        f"{found['trace'][-1]['r_work']:.4f}",
        displacements["model"],
        displacements["reflections_per_atom"],
        *([f"{lag(found):.4f}"] if forced else []),
        f"{found['cpu']:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_panel(parser)
    parser.add_argument("--forced", action="store_true")
    add_settings(parser)
    add_work(parser)
    args = parser.parse_args()
    entries = entries_of(args)
    with work_folder(args.work, "panel") as work, ThreadPoolExecutor(args.jobs) as pool:
        every = list(pool.map(lambda entry: figures(entry, args, work), entries))
    header = ["Set", "R-free as given", "R-work / R-free", "Own R-work", "ADP model"]
    header += ["Reflections per atom", *["Behind the best model"] * args.forced, "CPU seconds"]
    print_table(header, (row(*pair, args.forced) for pair in zip(entries, every, strict=True)))

    changes = [found["final"]["r_free"] - found["initial"]["r_free"] for found in every]
    print(f"\nChange of R-free: median {median(changes):+.4f}, at worst {max(changes):+.4f}.")
    if args.forced:
        close = sum(lag(found) <= _TIE for found in every)
        print(f"The chosen ADP model is within {_TIE} of the best on {close} of {len(every)} sets.")


if __name__ == "__main__":
    main()
