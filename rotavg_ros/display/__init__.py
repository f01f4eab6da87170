"""A solved map for people: a `summary`, a `plot` and a `page`. All show one `scene`."""
