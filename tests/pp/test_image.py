"""The stain as a modality."""

from itertools import product

import anndata as ad
import numpy as np
import pytest
import tifffile
from helpers import ari, names, refused, regions

import hkc

PINK, PURPLE = (230, 150, 190), (120, 60, 150)


@pytest.fixture
def stained():
    """A lattice with 20 pixels from spot to spot, on a square of tissue that is pink on the left."""
    xy = np.stack(np.meshgrid(*[np.arange(110.0, 500, 20)] * 2), axis=-1).reshape(-1, 2)
    image = np.full((600, 600, 3), 250.0)
    image[100:500, 100:300], image[100:500, 300:500] = PINK, PURPLE
    image = (image + np.random.default_rng(0).normal(0, 3, image.shape)).clip(0, 255).astype(np.uint8)
    return ad.AnnData(obs={"left": xy[:, 0] < 300}, obsm={"spatial": xy}), image


def features(adata, *args, **options):
    hkc.pp.image_features(adata, *args, **options)
    return adata.obsm["X_image"]


def test_the_stain_alone_gives_its_regions_whatever_lies_around_the_tissue(stained):
    adata, image = stained
    on_glass, blacked = features(adata, image), np.zeros_like(image)
    assert np.mean((found := regions(adata, 2, modalities="X_image")).eq(found.iloc[0]) == adata.obs["left"]) >= 0.9
    blacked[100:500, 100:500] = image[100:500, 100:500]
    np.testing.assert_allclose(features(adata, blacked), on_glass, atol=0.05 * np.abs(on_glass).max())


def test_a_tiled_file_a_scaled_position_and_uns_give_what_the_array_does(stained, tmp_path):
    adata, image = stained
    expected = features(adata, image)
    tifffile.imwrite(path := tmp_path / "slide.tif", image, tile=(128, 128), compression="zlib")
    np.testing.assert_allclose(features(adata, path), expected, atol=1e-3)
    adata.obsm["spatial"] *= 4
    np.testing.assert_allclose(features(adata, image, scale=0.25), expected, atol=1e-3)
    adata.uns["spatial"] = {"a": {"images": {"hires": image / 255}, "scalefactors": {"tissue_hires_scalef": 0.25}}}
    np.testing.assert_allclose(features(adata), expected, atol=1e-3)


def test_a_spatialdatas_image_is_placed_by_its_transformation(stained):
    spatialdata = pytest.importorskip("spatialdata")
    (adata, image), models = stained, spatialdata.models
    expected, xy = features(adata.copy(), image), adata.obsm.pop("spatial")
    doubled = {"global": spatialdata.transformations.Scale([2.0, 2.0], ("x", "y"))}
    adata.obs["element"], adata.obs["id"] = "spots", np.arange(adata.n_obs)
    adata.obs["element"] = adata.obs["element"].astype("category")
    sdata = spatialdata.SpatialData(
        images={"he": models.Image2DModel.parse(image, dims=("y", "x", "c"), transformations=doubled)},
        shapes={"spots": models.ShapesModel.parse(2 * xy, geometry=0, radius=5)},
        tables={"table": models.TableModel.parse(adata, region="spots", region_key="element", instance_key="id")},
    )
    hkc.pp.image_features(sdata)
    np.testing.assert_allclose(sdata["table"].obsm["X_image"], expected, atol=1e-3)


def test_a_coarse_image_gets_a_warning_and_a_misplaced_one_is_refused(stained):
    adata, image = stained
    with refused(adata, "scale"):
        hkc.pp.image_features(adata, image, scale=10)
    with pytest.warns(UserWarning, match="too coarse"):
        hkc.pp.image_features(adata, image[::10, ::10], scale=0.1)


def test_the_stain_of_a_her2_section_helps_marks(data):
    adata, scores = ad.read_h5ad(data("images/he_her2_A1.h5ad")), []
    truth = adata.obs["region"].cat.remove_categories("undetermined").dropna()
    hkc.pp.image_features(adata)
    for clustered, seed in product(
        [hkc.tl.hkc(adata, modalities=own, copy=True) for own in (None, "X_image")], range(30)
    ):
        marks = truth.sample(frac=1, random_state=seed).groupby(truth, observed=True).head(4)
        run = hkc.tl.mark(clustered, marks, copy=True)
        hkc.tl.spread(run)
        scores.append(ari(names(run)[truth.index], truth))
    assert np.mean(scores[30:]) > np.mean(scores[:30])
