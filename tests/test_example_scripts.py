"""The scripts under examples/."""

import os
import subprocess
import sys
from pathlib import Path

import gemmi
import tiny

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
PROGRAMS = Path(sys.executable).parent

# Passes its model and data on under the names that phenix.refine gives its outputs.
PHENIX_STAND_IN = """#!/bin/sh
prefix=${3#output.prefix=}
cp "$1" "${prefix}_001.pdb" && cp "$2" "${prefix}_001.mtz"
"""


def atoms_in(path):
    return gemmi.read_structure(path)[0].count_atom_sites()


def test_the_script_runs_in_cctbx_python(desk):
    command = [PROGRAMS / "cctbx.python", EXAMPLES / "untangle_in_python.py"]
    done = subprocess.run([*command, "model.pdb", "data.mtz"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "R-free" in done.stdout
    assert atoms_in("untangled.pdb") == len(tiny.peptide())


def test_the_chain_through_phenix_passes_its_files_on(desk, tmp_path):
    stand_in = tmp_path / "phenix.refine"
    stand_in.write_text(PHENIX_STAND_IN)
    stand_in.chmod(0o755)
    path = os.pathsep.join([str(tmp_path), str(PROGRAMS), os.defpath])
    command = [EXAMPLES / "with_phenix.sh", "model.pdb", "data.mtz"]
    subprocess.run(command, env=os.environ | {"PATH": path}, check=True, capture_output=True)
    assert "PROGRAM     : rrr_cctbx" in Path("final_001.pdb").read_text()
    assert atoms_in("final_001.pdb") == len(tiny.peptide())
