"""The command line: ``python -m benchmarks.generator make FOLDER`` or ``score MODEL TRUTH``."""

import argparse
import dataclasses
import json
import sys
from pathlib import Path

import iotbx.pdb
from libtbx.utils import Sorry

from benchmarks.generator import Recipe, generate, score


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.generator")
    commands = parser.add_subparsers(dest="command", required=True)
    make = commands.add_parser("make", help="write model.pdb, truth.pdb and data.mtz")
    make.add_argument("folder", type=Path)
    make.add_argument("--unrelaxed", action="store_true", help="do not refine the tangled model")
    for field in dataclasses.fields(Recipe):
        flag, default = "--" + field.name.replace("_", "-"), field.default
        text = f"{field.metadata['help']} (default: {default})".replace("%", "%%")
        if isinstance(default, bool):
            make.add_argument(flag, action="store_true", help=text)
        elif isinstance(default, tuple):
            make.add_argument(flag, type=float, nargs="+", default=default, help=text)
        else:
            make.add_argument(flag, type=type(default), default=default, help=text)
    scoring = commands.add_parser("score", help="count a model's wrongly labelled atoms")
    scoring.add_argument("model", type=Path)
    scoring.add_argument("truth", type=Path)
    return parser


def _make(args: argparse.Namespace) -> dict:
    values = {field.name: getattr(args, field.name) for field in dataclasses.fields(Recipe)}
    values["occupancies"] = tuple(args.occupancies)
    specimen = generate(Recipe(**values))
    if not args.unrelaxed:
        specimen = specimen.trapped()
    specimen.write(args.folder)
    result = score(specimen.model, specimen.truth)
    return {
        "atoms": specimen.truth.atoms_size(),
        "reflections": specimen.f_obs.size(),
        "wrong": result.wrong,
        "resolved": result.resolved,
        "swaps": specimen.swaps,
    }


def _score(args: argparse.Namespace) -> dict:
    result = score(_read(args.model), _read(args.truth))
    atoms = [str(atom) for atom in result.wrong_atoms]
    return {"wrong": result.wrong, "resolved": result.resolved, "wrong_atoms": atoms}


def _read(path: Path) -> iotbx.pdb.hierarchy.root:
    try:
        hierarchy = iotbx.pdb.input(str(path)).construct_hierarchy()
    except (OSError, ValueError) as error:
        raise Sorry(f"Cannot read {path}: {error}") from None
    if not hierarchy.atoms_size():
        raise Sorry(f"{path} has no atoms.")
    return hierarchy


def main(arguments: list[str]) -> int:
    args = _parser().parse_args(arguments)
    try:
        print(json.dumps(_make(args) if args.command == "make" else _score(args)))
    except Sorry as error:
        print(f"Sorry: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
