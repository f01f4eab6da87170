"""Which edges are true, from the cycles that they close. full_solve.py is the place to start."""
