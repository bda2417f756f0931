"""Which atoms a model has, and the restraints among them."""

import numpy as np

from rrr_cctbx.crystal.conformers import Conformers
from rrr_cctbx.crystal.contacts import Contacts
from rrr_cctbx.numerics.arrays import Floats, Ints, Mask
from rrr_cctbx.numerics.sparse import Lists, distinct
from rrr_cctbx.refinement.chemistry import Chemistry
from rrr_cctbx.refinement.energies import BOND
from rrr_cctbx.refinement.occupancies import Occupancies
from rrr_cctbx.refinement.riding import PARENT, RIDER, ROTOR, Riders
from rrr_cctbx.refinement.terms import stiffness_by_kind, with_displacements


class Topology:
    """One atom for each ``site`` and ``letter``. It stays the same while atoms move and swap.

    A lone water whose ``occupancy`` is below one has it refined. A patch of a model takes only the
    ``templates`` that it needs, and ``held`` marks atoms whose occupancy must stay. With
    ``lenient``, a water that has one conformer and a letter passes through other lettered atoms.
    """

    def __init__(
        self,
        chemistry: Chemistry,
        site: Ints,
        letter: Ints,
        occupancy: Floats,
        templates: Ints | None = None,
        held: Mask | None = None,
        lenient: bool = False,
    ) -> None:
        self.chemistry, self.lenient, size = chemistry, lenient, len(site)
        self.like = like = chemistry.prototype[site, letter]
        self.conformers = conformers = chemistry.prototypes.arranged(like, letter)
        self.fixed: Mask = chemistry.fixed[like]
        # (sites, letters) each site's atom in each conformer, or −1; a blank atom is in them all
        self.at = np.full((chemistry.sites, conformers.by_letter.shape[1]), -1)
        self.at[site] = conformers.by_letter

        self.riders = self._riders()
        frames = self.riders.atoms
        self.carrier = np.arange(size)  # the parent of a rider; any other atom itself
        self.carrier[frames[:, RIDER]] = frames[:, PARENT]
        self.riding: Mask = self.carrier != np.arange(size)

        every = np.arange(len(chemistry.templates.terms.kind))
        terms = chemistry.templates.applied(every if templates is None else templates, self.at)
        first = terms.start[:-1][(terms.kind == BOND) & (terms.operator == 0)]
        bonds = terms.atoms[first[:, None] + [0, 1]]
        self.bonds: Ints = bonds[~self.riding[bonds].any(axis=1)]  # covalent, and to no rider
        self.terms = with_displacements(terms, conformers, self.bonds, self.riding)
        self.stiffness = stiffness_by_kind(self.terms, size)
        self.leader = _leaders(conformers, bonds, frames)

        partial = chemistry.partial[like] | conformers.water & (occupancy < 1)
        refined = ((letter >= 0) | partial) & ~chemistry.absent[like]
        held = chemistry.held[like] | (False if held is None else held)
        whole, anchored = conformers.polymer.copy(), (letter < 0) & (occupancy == 1)
        whole[self.bonds[anchored[self.bonds].any(axis=1)]] = True
        masks = refined, held, whole, chemistry.tied[like]
        self.occupancies = Occupancies.of(conformers, bonds, self.leader, *masks)

    def __len__(self) -> int:
        return len(self.like)

    @property
    def lone_waters(self) -> Mask:
        """Those that have a letter, and no second conformer."""
        return self.conformers.water & ((self.conformers.by_letter >= 0).sum(axis=1) == 1)

    def find(self, site: Ints, letter: Ints) -> Ints:
        """The atoms with exactly these sites and letters; −1 for each that there is not."""
        atom = self.at[site, np.maximum(letter, 0)]
        return np.where((atom >= 0) & (self.conformers.letter[atom] == letter), atom, -1)

    def atoms_of(self, sites: Ints) -> Ints:
        """In order."""
        atoms = distinct(self.at[sites].ravel())
        return atoms[atoms >= 0]

    def contacts(
        self,
        xyz: Floats,
        buffer: float,
        wanted: Mask | None = None,
        operators: Floats | None = None,
    ) -> Contacts:
        """See ``ContactFinder.among``."""
        find = self.chemistry.find_contacts.among
        found = find(self.conformers, self.like, xyz, buffer, wanted, operators)
        if not self.lenient:
            return found
        pairs = found.pairs[:, :2]
        kept = (self.conformers.letter[pairs] < 0).any(axis=1) | ~self.lone_waters[pairs].any(
            axis=1
        )
        return Contacts(found.pairs[kept], found.values[kept], found.operators)

    def neighbourhoods(self) -> Lists:
        """For each atom: itself, those bonded to it, and its other conformers; no riders."""
        own, others = np.arange(len(self))[:, None], self.conformers.by_letter
        first, column = np.nonzero((others > own) & ~self.riding[:, None])
        pairs = np.vstack(
            [self.bonds, np.column_stack([first, others[first, column]]), own[:, [0, 0]]]
        )
        return Lists.of(pairs, pairs[:, ::-1], len(self))

    def _riders(self) -> Riders:
        """Each hydrogen rides as its prototype does, on the atoms of its own conformer."""
        chemistry, letter = self.chemistry, self.conformers.letter
        atoms = np.flatnonzero(chemistry.rider[self.like] >= 0)
        rows = chemistry.rider[self.like[atoms]]
        given = chemistry.riders.atoms[rows]
        site, own = chemistry.prototypes.site[given], letter[atoms, None]
        frames = self.at[site, np.where(own >= 0, own, chemistry.prototypes.letter[given])]
        frames = np.where(frames >= 0, frames, self.at[site].max(axis=2))
        whole = np.all((frames >= 0) | (given < 0), axis=1)
        frames[:, RIDER], frames[given[:, ROTOR] < 0, ROTOR] = atoms, -1
        return Riders(frames[whole], chemistry.riders.values[rows[whole]])


def _leaders(conformers: Conformers, bonds: Ints, frames: Ints) -> Ints:
    """For each split hydrogen, the nearest split heavy atom that places it; else the atom."""
    letter, hydrogen = conformers.letter, conformers.hydrogen
    leader = np.arange(len(letter))
    for h, parent in (bonds.T, bonds.T[::-1]):
        follows = hydrogen[h] & ~hydrogen[parent] & (letter[parent] >= 0) & (letter[h] >= 0)
        leader[h[follows]] = parent[follows]
    for frame in frames[:, 4:0:-1].T:
        follows = (letter[frame] >= 0) & (letter[frames[:, RIDER]] >= 0)
        leader[frames[follows, RIDER]] = frame[follows]
    return leader
