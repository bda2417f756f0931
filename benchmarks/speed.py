"""Every speed ratio, measured in one run. Leave the machine alone meanwhile.

python -m benchmarks.speed CHALLENGE_FOLDER REAL_FOLDER --monlib FOLDER [--threads 2]

servalcat must be installed, and --monlib must be a CCP4 monomer library.
"""

import rrr_cctbx  # noqa: F401  before any other native library

# isort: split
import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import iteration
from benchmarks.commands import refine, timed
from benchmarks.generator import Recipe, generate
from benchmarks.real import arguments
from benchmarks.table import print_table

# Ten times the atoms and reflections of the challenge, and a tenth of that made the same way.
LARGE = Recipe(chains=26, residues=24, solvent=0.6, resolution=1.2)
SMALL = Recipe(chains=3, residues=21, solvent=0.6, resolution=1.2)
Row = tuple[str, str, str, str]


def iteration_rows(args: argparse.Namespace) -> Iterator[Row]:
    for name, compare in (
        ("cctbx's structure factors and gradients", iteration.against_cctbx),
        ("the literal storage", iteration.against_literal_storage),
    ):
        found = compare(args.challenge, args.threads)
        ratio = f"{found.speedup:.1f} times faster; FFTs {found.fft_share:.0%} of ours"
        if found.memory_ratio is not None:
            ratio += f"; {found.memory_ratio:.1%} of its memory"
        ours, theirs = (f"{1e3 * t:.1f} ms" for t in (found.seconds, found.yardstick_seconds))
        yield f"The paper's iteration on otw39, against {name}", ours, theirs, ratio


def peer_rows(args: argparse.Namespace, work: Path) -> Iterator[Row]:
    challenge = [args.challenge.resolve() / name for name in ("lotswrong.pdb", "refme.mtz")]
    options = ["--labin", "F,SIGF,FreeR_flag", "--find_links", "--hydrogen", "yes", "--hout"]
    nproc = f"nproc={args.threads}"
    first, second = (
        timed(
            "rrr_cctbx.refine",
            *(*challenge, nproc, "--overwrite"),
            folder=work,
            NUMBA_CACHE_DIR=str(work / "kernels"),
        ).seconds
        for _ in range(2)
    )
    yield (
        "The first run after installing, against the second",
        *(f"{first:.1f} s", f"{second:.1f} s", f"{first - second:.0f} s longer"),
    )
    real = arguments(args.real, "7rin")
    for name, (model, data), ours, own in (
        ("lotswrong", challenge, second, options),
        ("7rin", real, refine([*real, nproc], work)[1].seconds, ["--labin", "FP,SIGFP,FREE"]),
    ):
        peer = timed(
            "servalcat",
            *("refine_xtal_norefmac", "--model", model, "--hklin", data, "-s", "xray", *own),
            *("--ncycle", 10, "--monlib", args.monlib.resolve()),
            folder=work,
        ).seconds
        title = f"The default run on {name}, against servalcat's ten cycles"
        yield title, f"{ours:.1f} s", f"{peer:.1f} s", f"{ours / peer:.2f} of its time"


def scaling_rows(args: argparse.Namespace, work: Path) -> Iterator[Row]:
    found = []
    for recipe in LARGE, SMALL:
        specimen = generate(recipe)
        specimen.write(work)
        record, run = refine(["model.pdb", "data.mtz", f"nproc={args.threads}"], work)
        each = record["timing"]["rrr_seconds"] / record["timing"]["rrr_iterations"]
        found.append((specimen.model.atoms_size(), specimen.f_obs.size(), each, *run))
    large, small = found
    sizes = f"{large[0] / small[0]:.1f} times the atoms, {large[1] / small[1]:.1f} the reflections"
    for k, name, unit, scale in (2, "An iteration", "ms", 1e3), (3, "The default run", "s", 1):
        times = (f"{scale * crystal[k]:.0f} {unit}" for crystal in found)
        ratio = f"{large[k] / small[k]:.1f} times as long" + f"; {large[4]:.1f} GB" * (k == 3)
        yield f"{name}, with {sizes}", *times, ratio


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("challenge", type=Path)
    parser.add_argument("real", type=Path)
    parser.add_argument("--monlib", type=Path, required=True)
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        # Whole runs go first: a child's peak memory starts from its parent's.
        parts = scaling_rows(args, work), peer_rows(args, work), iteration_rows(args)
        print_table(["Measure", "Ours", "Yardstick", "Ratio"], (r for part in parts for r in part))


if __name__ == "__main__":
    main()
