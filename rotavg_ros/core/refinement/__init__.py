"""The joint refinement of orientations and positions."""
