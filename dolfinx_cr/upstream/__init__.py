"""What touches private parts of DOLFINx and Basix, and the guards against their faults."""
