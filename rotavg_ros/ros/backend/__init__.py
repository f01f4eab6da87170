"""The back-end node: its inputs, its outputs and its state."""
