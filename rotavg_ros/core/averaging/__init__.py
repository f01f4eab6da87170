"""Rotation averaging by IRLS, then positions."""
