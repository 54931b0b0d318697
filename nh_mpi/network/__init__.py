"""Edges between minima, and the disconnectivity tree."""
