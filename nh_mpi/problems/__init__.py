"""What is solved: one contract, the built-in models, symmetry, and users' problems."""
