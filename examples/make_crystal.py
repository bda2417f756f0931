"""Make model.pdb, data.mtz and truth.pdb. From the checkout: python -m examples.make_crystal"""

from pathlib import Path

from benchmarks.generator import Recipe, generate, score

RECIPE = Recipe(
    seed=3,
    space_group="P21",
    residues=16,
    resolution=1.0,
    phases=True,
    swapped_atoms=2,
    swapped_side_chains=1,
    swapped_stretches=1,
)


def main() -> None:
    specimen = generate(RECIPE).trapped()
    specimen.write(Path(__file__).parent)
    result = score(specimen.model, specimen.truth)
    print("Tangled:", "; ".join(specimen.swaps))
    print(f"After refinement, {result.wrong} of {result.resolved} resolved atoms are wrong.")


if __name__ == "__main__":
    main()
