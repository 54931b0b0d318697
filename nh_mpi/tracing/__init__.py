"""The numerics of one curve and one root. They know nothing of MPI or files."""
