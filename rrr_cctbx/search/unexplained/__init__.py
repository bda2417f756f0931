"""Density that is too large or too strong for water: what the model still lacks.

It is sought in a map of all that is not yet protein, nucleic acid or ligand (``omit_map``). Waters
are left out of the model for that map, so it looks much the same whether or not they fill a site.

1. Each *peak* of the map is measured: its electrons, its shape and its ligands (``sites``).
2. A peak that is round and no stronger than water is set aside, and so is a coordinated ion.
3. What remains falls into connected *regions*, which are judged by their volume and by what they
   touch (``survey``). A large one takes back the round peaks on its edge that no water explains.

Each find is a *feature*, of one of four kinds.

protein
    A region that continues a chain or a side chain which the model cuts short.
ligand
    Any other large region that has room beside the model.
ion
    A peak that is coordinated like a metal, or is too strong for water and has room for an ion.
peak
    What is too strong or too large for water, but is none of these. It is too faint to be called
    a ligand, or lies too close to the model to be another molecule.

``moves.vacating`` keeps new waters out of the features, and ``analysis.unexplained`` reports them.
"""
