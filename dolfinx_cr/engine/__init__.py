"""From cell matrices through condensation to the edge solver. Nothing here knows an equation."""
