"""Which conformer each atom belongs to, and how sure that is."""
