"""Each stage against its definition."""

import naive
import numpy as np
import pytest
from scipy import sparse
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist, squareform
from sklearn.datasets import make_blobs
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from hkc.core import cores, mixture, tree, wl
from hkc.core.assign import Assigner, assign
from hkc.core.features import DenseFeatures
from hkc.core.gaussian import GaussianKernel
from hkc.core.graph import Graph
from hkc.core.isolation import IsolationKernel
from hkc.core.tiles import make_tiling

seeds = pytest.mark.parametrize("seed", range(4))


def mapped(seed, psi=8, t=64, spheres=True, n=120):
    points = make_blobs(n, 3, centers=5, cluster_std=1.5, random_state=seed)[0].astype(np.float32)
    kernel = IsolationKernel(psi, t, spheres=spheres)
    kernel.fit({0: points}, Graph.empty(n), np.random.default_rng(seed))
    return points, kernel, kernel.transform({0: points}, Graph.empty(n))


def members(labels):
    return [np.flatnonzero(labels == c).tolist() for c in range(labels.max() + 1)]


def gram(features):
    matrix = features.to_matrix().toarray()
    return matrix @ matrix.T


@seeds
@pytest.mark.parametrize("weighted", [False, True])
def test_wl_follows_the_recurrence_on_directed_graphs_with_lone_nodes(seed, weighted):
    rng = np.random.default_rng(seed)
    adjacency = (rng.random((40, 40)) < 0.06) * (rng.random((40, 40)) if weighted else 1) * (1 - np.eye(40))
    adjacency[0] = 0
    attributes = rng.normal(size=(40, 5))
    found = wl.wl_embedding(attributes.astype(np.float32), Graph.from_matrix(adjacency, 40), 4)
    np.testing.assert_allclose(found, naive.wl(attributes, adjacency, 4), atol=1e-5)


@seeds
@pytest.mark.parametrize("spheres", [False, True])
def test_feature_map_follows_the_definition(seed, spheres):
    points, kernel, features = mapped(seed, spheres=spheres)
    assert features.cells.dtype == np.uint8
    np.testing.assert_allclose(features.to_matrix().toarray(), naive.feature_map(points, kernel.centres, spheres))


def test_more_cells_than_a_byte_holds():
    points, kernel, features = mapped(0, psi=140, t=2, n=200)
    np.testing.assert_allclose(features.to_matrix().toarray(), naive.feature_map(points, kernel.centres, True))


@seeds
def test_table_look_ups_equal_means_of_the_point_kernel(seed):
    features = mapped(seed)[2]
    labels, kappa = np.random.default_rng(seed).integers(-1, 6, len(features)), gram(features)
    means, sets = features.means(labels, 6), members(labels)
    np.testing.assert_allclose(
        features.scores(means), np.transpose([kappa[:, s].mean(axis=1) for s in sets]), atol=1e-6
    )
    np.testing.assert_allclose(means @ means.T, [[kappa[np.ix_(a, b)].mean() for a in sets] for b in sets])
    np.testing.assert_allclose(features.distances(), squareform(1 - kappa, checks=False), atol=1e-12)


@seeds
def test_k_pskc_finds_the_cores_of_the_definition(seed):
    features = mapped(seed)[2]
    # An irrational rate keeps thresholds off the values that the kernel can take.
    found = cores.k_pskc(features, 4, 0.1, np.pi / 30)
    assert members(found) == naive.k_pskc(gram(features), 4, 0.1, np.pi / 30)
    assert found.max() >= 2


@seeds
def test_divisive_tree_follows_the_two_largest_anchors(seed):
    features = mapped(seed, spheres=False)[2]
    labels = hierarchy.cut_tree(hierarchy.ward(mapped(seed)[0]), 7).ravel()
    means = features.means(labels, 7)
    found = tree.divisive(means @ means.T, np.bincount(labels), tree.by_largest_anchors)
    assert {frozenset(map(frozenset, split)) for split in found} == naive.divisive(gram(features), members(labels))


@seeds
@pytest.mark.parametrize("refine", [False, True])
def test_assignment_and_refinement_follow_the_definition(seed, refine):
    points, kernel, features = mapped(seed, spheres=False)
    found = cores.k_pskc(features, 3, 0.4, 0.1)
    assigner = Assigner(kernel, np.zeros(3, np.float32), normalise=False, smoothing=0)
    result = assign(make_tiling(points, Graph.empty(120), 0), assigner, features.means(found, 3), refine=refine)
    np.testing.assert_array_equal(result.labels, naive.assign(gram(features), members(found), refine))


def test_agglomerative_tree_joins_the_most_similar_first():
    kernel = np.array([[1, 0.1, 0.8, 0], [0.1, 1, 0.2, 0.5], [0.8, 0.2, 1, 0], [0, 0.5, 0, 1]])
    assert tree.agglomerative(kernel) == [((0, 2), (1, 3)), ((1,), (3,)), ((0,), (2,))]


def test_gaussian_map_with_all_points_as_landmarks_is_exact():
    points, kernel = mapped(0)[0], GaussianKernel(8, 120)
    kernel.fit({0: points}, Graph.empty(120), np.random.default_rng(0))
    vectors = kernel.transform({0: points}, Graph.empty(120)).to_matrix()
    np.testing.assert_allclose(
        vectors @ vectors.T, np.exp(-(cdist(points, points) ** 2) / 2 / kernel.sigma**2), atol=1e-4
    )


def test_a_fitted_partition_is_a_shared_covariance_discriminant(monkeypatch):
    monkeypatch.setattr(mixture, "SHRINKAGE", 0)
    points, labels = make_blobs([50, 100, 200], 4, cluster_std=6, random_state=0)
    points = points.astype(np.float32)
    rule = mixture.Moments(points, np.array([4]), 3).update(labels[:, None].astype(np.int16)).rule()
    expected = LinearDiscriminantAnalysis(solver="lsqr").fit(points, labels).predict_proba(points)
    np.testing.assert_allclose(rule.probabilities(points, Graph.empty(350), 0)[:, :, 0], expected, atol=0.01)


def test_sparse_and_dense_features_agree():
    features, labels = mapped(0)[2], np.arange(120) % 4 - 1
    dense = DenseFeatures(sparse.csr_matrix(features.to_matrix()).toarray().astype(np.float32))
    np.testing.assert_allclose(
        dense.scores(dense.means(labels, 3)), features.scores(features.means(labels, 3)), atol=1e-6
    )
