"""Draw tangle.png: the example crystal where it is most tangled, before and after a run."""

import rrr_cctbx

# isort: split

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from iotbx.data_manager import DataManager
from matplotlib.lines import Line2D
from PIL import Image

from rrr_cctbx.report.rendering import conformer_colours

DOCS = Path(__file__).resolve().parent
COLOURS = conformer_colours({"A", "B"})
LONGEST_BOND = 1.9  # Å


def bonds_among(atoms, chosen):
    return np.array(
        [
            (i, j)
            for i in chosen
            for j in chosen
            if i < j
            and atoms[i].parent().altloc == atoms[j].parent().altloc
            and atoms[i].distance(atoms[j]) < LONGEST_BOND
        ]
    )


def crossing(result):
    """The last backbone atom of the largest tangle, and the backbone of the residues around it."""
    atoms = result.model.get_hierarchy().atoms()
    swapped = set(result.tangles[0].atoms)
    backbone = [i for i, atom in enumerate(atoms) if atom.name.strip() in ("N", "CA", "C", "O")]
    last = max(swapped.intersection(backbone))
    number = [atom.parent().parent().resseq_as_int() for atom in atoms]
    return last, [i for i in backbone if -2 <= number[i] - number[last] <= 1]


def clearest_view(points):
    """The two axes, out of many, that show the conformers farthest apart and least overlapped."""
    frames = np.linalg.qr(np.random.default_rng(0).normal(size=(3000, 3, 3)))[0][:, :, :2]
    pairs = np.triu_indices(len(points), 1)
    seen = np.linalg.norm((points[pairs[0]] - points[pairs[1]]) @ frames, axis=2)
    frame = frames[np.argmin(np.exp(-((seen / 0.5) ** 2)).sum(axis=1))]
    flat = points @ frame
    return frame @ np.linalg.svd(flat - flat.mean(axis=0))[2].T


def main():
    files = DataManager()
    examples = DOCS.parent / "examples"
    data = files.get_miller_arrays(filename=str(examples / "data.mtz"))
    result = rrr_cctbx.refine(files.get_model(str(examples / "model.pdb")), data)
    atoms = result.model.get_hierarchy().atoms()
    last, chosen = crossing(result)
    bonds = bonds_among(atoms, chosen)
    view = clearest_view(atoms.extract_xyz().as_numpy_array()[chosen])
    onward = bonds[bonds[:, 0] == last].ravel()
    crossover = result.initial_model.get_sites_cart().as_numpy_array()[onward].mean(axis=0) @ view
    figure, panels = plt.subplots(
        1, 2, figsize=(7.5, 3), sharex=True, sharey=True, layout="constrained"
    )
    stages = ("Before", result.initial_model, result.initial), ("After", result.model, result.final)
    for panel, (name, model, statistics) in zip(panels, stages, strict=True):
        flat = model.get_sites_cart().as_numpy_array() @ view
        for bond in bonds.tolist():
            colour = COLOURS[atoms[bond[0]].parent().altloc]
            panel.plot(*flat[bond].T, "o-", color=colour, lw=2.2, ms=4.5)
        panel.add_patch(plt.Circle(crossover, 1.3, color="0.92", zorder=0))
        panel.set(title=f"{name}: R-free {statistics.r_free:.4f}", aspect="equal")
        panel.axis("off")
    keys = [Line2D([], [], color=c, lw=2.2, label=f"Conformer {k}") for k, c in COLOURS.items()]
    figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False)
    figure.set_dpi(120)
    figure.canvas.draw()
    picture = Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB")
    picture.quantize(64).save(DOCS / "tangle.png", optimize=True)


if __name__ == "__main__":
    main()
