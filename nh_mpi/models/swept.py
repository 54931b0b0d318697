"""A parameter that a sweep moves."""

from dataclasses import dataclass

import numpy as np

from nh_mpi.compiled.arrays import Doubles

NO_CLUSTERS = "sweep follows lattices, formulas and Python functions, but no atoms"


@dataclass(frozen=True)
class Swept:
    name: str
    low: float
    high: float
    value: Doubles  # (1,) every routine of the model reads it at every call

    @property
    def label(self) -> str:
        return "..".join(str(end).removesuffix(".0") for end in (self.low, self.high))

    @property
    def sample(self) -> float:
        """An ordinary value, at which the model is checked and calibrated."""
        return self.low + 0.4142 * (self.high - self.low)


def new_swept(name: str, low: float, high: float) -> Swept:
    swept = Swept(name, low, high, np.zeros(1))
    swept.value[0] = swept.sample
    return swept
