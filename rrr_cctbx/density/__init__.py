"""Structure factors and maps, behind one interface."""
