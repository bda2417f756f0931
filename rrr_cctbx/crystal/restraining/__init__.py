"""The parts from which a model's restraints are built."""
