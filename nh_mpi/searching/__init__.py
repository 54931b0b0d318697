"""Which start comes next, the catalogue of distinct points, and when to stop."""
