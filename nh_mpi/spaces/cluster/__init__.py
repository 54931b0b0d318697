"""A free cluster of atoms."""
