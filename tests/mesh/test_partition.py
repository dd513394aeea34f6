"""How a mesh's cells are shared among ranks."""

import numpy as np
import pytest
from mpi4py import MPI  # noqa: F401  (DOLFINx finds its MPI library only once this has loaded it)

from fem_memhorn.mesh.operator.partition import bisect


@pytest.mark.parametrize("parts", [1, 2, 3, 7, 8])
def test_each_cell_goes_to_one_rank_and_the_shares_are_even(parts):
    rng = np.random.default_rng(parts)
    places = rng.integers(0, 6, (int(rng.integers(40, 400)), 3)).astype(float)  # with ties, as on a lattice
    shares = bisect(places, parts)
    assert len(shares) == parts and sorted(np.concatenate(shares)) == list(range(len(places)))
    assert np.ptp([len(share) for share in shares]) <= 1


def test_the_cuts_cross_the_longest_side():
    places = np.random.default_rng(0).uniform(0, 1, (300, 2)) * [1, 10]
    heights = [places[share, 1] for share in bisect(places, 3)]
    assert heights[0].max() < heights[1].min() and heights[1].max() < heights[2].min()
