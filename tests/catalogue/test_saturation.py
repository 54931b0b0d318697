from types import SimpleNamespace

import pytest

from nh_mpi.catalogue.catalogue import RARE
from nh_mpi.catalogue.saturation import Evidence, quietness


@pytest.mark.parametrize(
    ("index_sum", "is_off", "steps"), [(1, False, 600_000), (None, False, 2_400_000), (3, True, 12_000_000)]
)
def test_quiet_steps_that_make_a_search_saturated(index_sum, is_off, steps):
    history = SimpleNamespace(
        effort=SimpleNamespace(steps=1000 + steps, starts=10**6, seconds=0.2),
        effort_at_news=SimpleNamespace(steps=1000, starts=10, seconds=0.1),
    )
    assert quietness(history, Evidence(0.0, 0, RARE, index_sum, is_off), 2) == pytest.approx(1)
