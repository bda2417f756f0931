"""Fresh tangled crystals with a known truth, and a scorer for models of them."""

import rrr_cctbx  # noqa: F401  before any other native library

# isort: split
from benchmarks.generator.recipe import Recipe
from benchmarks.generator.score import Score, score
from benchmarks.generator.specimen import Specimen, generate

__all__ = ["Recipe", "Score", "Specimen", "generate", "score"]
