import naive
import numpy as np
import pytest

from hkc.core.space import wl
from hkc.core.space.graph import Graph

seeds = pytest.mark.parametrize("seed", range(4))


@seeds
@pytest.mark.parametrize("weighted", [False, True])
def test_wl_follows_the_recurrence_on_directed_graphs_with_lone_nodes(seed, weighted):
    rng = np.random.default_rng(seed)
    adjacency = (rng.random((40, 40)) < 0.06) * (rng.random((40, 40)) if weighted else 1) * (1 - np.eye(40))
    adjacency[0] = 0
    attributes = rng.normal(size=(40, 5))
    found = wl.wl_embedding(attributes.astype(np.float32), Graph.from_matrix(adjacency, 40), 4)
    np.testing.assert_allclose(found, naive.wl(attributes, adjacency, 4), atol=1e-5)
