"""All that speaks cctbx: models, reflections, restraints and their files."""
