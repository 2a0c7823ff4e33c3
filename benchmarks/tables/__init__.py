"""Each module prints some tables of the manual, from its `main`."""
