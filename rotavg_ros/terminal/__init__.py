"""Flags, progress and summaries that the commands and the player share."""
