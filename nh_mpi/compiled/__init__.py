"""What the numerics are written in: cached numba kernels over pointers, structs and short vectors."""
