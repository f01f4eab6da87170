"""Judge every edge by its cycles and average rotations on the rest: the default method."""
