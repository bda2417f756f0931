#!/bin/sh
# Refine in Phenix, untangle, and refine again: with_phenix.sh model.pdb data.mtz [ligand.cif ...]
set -eu
model=$1
data=$2
shift 2

phenix.refine "$model" "$data" "$@" output.prefix=tangled output.serial=1

# phenix.refine's MTZ holds the observations and the free flags that it used.
rrr_cctbx.refine tangled_001.pdb tangled_001.mtz "$@" output.prefix=untangled

phenix.refine untangled.pdb "$data" "$@" output.prefix=final output.serial=1
