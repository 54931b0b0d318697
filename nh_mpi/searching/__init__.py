"""Moves, the worker's and the master's side, and one whole run."""
