"""The fast update, between full solves. incremental_solver.py is the place to start."""
