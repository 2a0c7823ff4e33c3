"""One reader for each kind of mesh file. They run on one rank and return `Contents`."""
