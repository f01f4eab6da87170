"""Localisation: following a robot in a map that stays fixed. Begin with localizer.py."""
