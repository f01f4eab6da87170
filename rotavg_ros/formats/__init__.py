"""Graphs and trajectories in files: text formats, bags and the state file."""
