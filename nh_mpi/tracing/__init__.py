"""The numerics of one curve and one root. They know nothing of models, MPI or files."""
