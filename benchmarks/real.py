"""The default run on experimental data sets.

python -m benchmarks.real FOLDER [--only NAME ...] [--split] [--again] [--traps SEED ...]

FOLDER holds the sets as SETS names them. --split adds a run with split.mode=auto. --again passes
the output through a second run. For each seed, --traps swaps labels in ten residues, relaxes them
into traps and counts how many the default run restores.
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks.commands import refine
from benchmarks.table import print_table
from benchmarks.traps import restored, set_traps

SETS = {
    "4xof": "4xof_ubiquitin 4xof.pdb 4xof.mtz",
    "1g8a_qfit": "1g8a_qfit multiconformer_model2.pdb 1G8A.mtz",
    "1g8a": "1g8a_qfit 1G8A_refined.pdb 1G8A.mtz",
    "7rin": "7rin_ptp1b 7rin.pdb 7rin_phases.mtz",
    "br": "br_phenix BR_LCLS_refine_8.pdb BR_LCLS_refine_8.mtz",
    "6mw0": "6mw0_peptide 6mw0.cif 6mw0-sf.cif",
    "1l2h": "1l2h_twin 1l2h.cif 1l2h.mtz twin_law=h,-k,-l",
    "thaumatin": "thaumatin_mismatch thaumatin.pdb thaumatin.mtz",
    "1rx2": "1rx2_dhfr 1rx2.pdb 1rx2_phases.mtz FOL.cif NAP.cif",
    "3io0": "3io0_cubic 3io0.pdb 3io0-sf.mtz",
    "7n2l": "7n2l_p1 7n2l.pdb 7n2l.mtz scattering_table=electron",
}


def arguments(folder: Path, name: str) -> list[str]:
    """The model first."""
    own, *words = SETS[name].split()
    return [word if "=" in word else str(folder.resolve() / own / word) for word in words]


def relabelled(record: dict) -> int:
    return sum(group["changed"] and group["certainty"] == "sure" for group in record["groups"])


def traps(name: str, rest: list[str], work: Path, seed: int) -> str:
    original, stem = work / f"{name}.pdb", f"{name}_{seed}"
    swapped = set_traps(original, work / f"{stem}_swapped.pdb", seed)
    refine([f"{stem}_swapped.pdb", *rest, "protocol=refine"], work, f"{stem}_trapped")
    refine([f"{stem}_trapped.pdb", *rest], work, f"{stem}_freed")
    counts = (restored(original, work / f"{stem}_{k}.pdb", swapped) for k in ("trapped", "freed"))
    return "{} → {} of {}".format(*counts, len(swapped))


def row(name: str, args: argparse.Namespace, work: Path) -> list[object]:
    model, *rest = arguments(args.folder, name)
    rest += args.parameters
    record, run = refine([model, *rest], work, name)
    both = record["initial"], record["final"]
    cells: list[object] = [name]
    for key, form in (("r_work", ".4f"), ("r_free", ".4f")):
        cells.append(" → ".join(format(state[key], form) for state in both))
    for key, form in (("bond_rmsd", ".4f"), ("clashes", "d")):
        cells.append(" → ".join(format(state["geometry"][key], form) for state in both))
    cells += [relabelled(record), f"{run.seconds:.0f}"]
    if args.split:
        split, _ = refine([model, *rest, "split.mode=auto"], work, f"{name}_split")
        cells.append(f"{split['final']['r_free']:.4f}")
    if args.again:
        cells.append(relabelled(refine([f"{name}.cif", *rest], work, f"{name}_again")[0]))
    if args.traps:
        cells.append(", ".join(traps(name, rest, work, seed) for seed in args.traps))
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=list(SETS))
    parser.add_argument("--keep", type=Path, help="a folder to keep the outputs in")
    parser.add_argument("--parameters", nargs="+", default=[], help="such as nproc=1")
    extras = {
        "split": "R-free, split",
        "again": "Relabelled again",
        "traps": "Right: trapped → freed",
    }
    parser.add_argument("--split", action="store_true")
    parser.add_argument("--again", action="store_true")
    parser.add_argument("--traps", nargs="+", type=int, metavar="SEED")
    args = parser.parse_args()
    header = [
        "Set",
        "R-work",
        "R-free",
        "Bond rmsd/Å",
        "Clashes",
        "Groups surely relabelled",
        "Seconds",
    ]
    header += [title for option, title in extras.items() if getattr(args, option)]
    with tempfile.TemporaryDirectory() as scratch:
        work = args.keep or Path(scratch)
        work.mkdir(exist_ok=True)
        print_table(header, (row(name, args, work) for name in args.only or SETS))


if __name__ == "__main__":
    main()
