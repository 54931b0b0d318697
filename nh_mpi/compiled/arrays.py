"""The array types of kernels. This module needs no numba."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

# Contiguous arrays in Python; in a kernel, bare pointers with neither a length nor slices.
Doubles = NDArray[np.float64]
Ints = NDArray[np.int64]
Shorts = NDArray[np.uint16]
# The last field of a record: doubles that lie in the record itself.
Trailing = Annotated[Doubles, "trailing"]
