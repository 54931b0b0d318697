"""Counts of a Jacobian's eigenvalues. It may be dense or sparse."""

import contextlib
from typing import Any

import numpy as np
import scipy

from nh_mpi.compiled.vectors import equilibrated

MOST_FOR_EIGENVALUES = 2000  # variables, unless the matrix is sparse and symmetric
_NEUTRAL = 1e-11  # a real part beside its own eigenvalue
_ZERO = 1e-7  # a singular root's eigenvalue beside the largest


def count_negative(symmetric: Any) -> int:
    """A sparse matrix is factorised without pivoting, whose pivots have the eigenvalues' signs."""
    if scipy.sparse.issparse(symmetric):
        with contextlib.suppress(RuntimeError):
            options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
            factors = scipy.sparse.linalg.splu(symmetric.tocsc(), **options)
            if np.array_equal(factors.perm_r, factors.perm_c):
                return int(np.sum(factors.U.diagonal() < 0))
        symmetric = symmetric.toarray()
    level = equilibrated(np.abs(symmetric), np.ones(len(symmetric)))
    return int(np.sum(np.linalg.eigvalsh(symmetric * level * level[:, None]) < 0))


def count_unstable(jacobian: Any, singular: bool = False) -> int:
    """Those with a positive real part; -1 if that cannot be told."""
    if not np.isfinite(jacobian.data if scipy.sparse.issparse(jacobian) else jacobian).all():
        return -1
    if scipy.sparse.issparse(jacobian):
        if not singular and np.all(abs(jacobian - jacobian.T).data <= 1e-14 * abs(jacobian).max()):
            return count_negative(-jacobian)
        if jacobian.shape[0] > MOST_FOR_EIGENVALUES:
            return -1
        jacobian = jacobian.toarray()
    values = np.linalg.eigvals(jacobian)
    sizes = np.abs(values)
    return int(
        np.sum((values.real > _NEUTRAL * sizes) & (sizes > singular * _ZERO * max(sizes.max(), len(sizes) == 1)))
    )
