"""Learned coordinates: the maps, their fit in NumPy, and the choice among them."""
