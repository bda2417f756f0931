"""Adds the conformers, hydrogens and waters that the data ask for, and removes the others."""
