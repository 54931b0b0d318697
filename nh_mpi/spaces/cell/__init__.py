"""Atoms in a periodic cell, or beside fixed atoms."""
