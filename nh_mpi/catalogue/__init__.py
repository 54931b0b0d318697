"""Distinct points in memory, their counts, and what a search remembers."""
