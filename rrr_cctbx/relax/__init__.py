"""The relaxer: RRR between the data and the restrained model, at fixed conformer labels."""
