"""The pictures of the guide and of the method."""

import anndata as ad
import harness
import matplotlib.pyplot as plt

import hkc


def method():
    adata = hkc.datasets.simulate(4000)
    figure, axes = plt.subplots(1, 5, figsize=(13, 2.9), layout="constrained")
    for ax, n_hops, title in zip(axes, (0, 8), ("Single spots", "Blended with neighbours"), strict=False):
        hkc.pp.wl_embedding(adata, n_hops=n_hops, n_pcs=10)
        values = adata.obsm["X_wl"][:, -10:-7]
        colours = (values.argsort(axis=0).argsort(axis=0) / adata.n_obs) * 0.8 + 0.1
        ax.scatter(*adata.obsm["spatial"].T, c=colours, s=11, linewidths=0)
        ax.set(title=title, aspect="equal", xticks=[], yticks=[], frame_on=False)
        ax.invert_yaxis()
    for ax, (k, title) in zip(axes[2:], {2: "The first split", 6: "Six regions", 20: "Twenty"}.items(), strict=True):
        hkc.tl.hkc(adata, k)
        hkc.pl.hkc_spatial(adata, ax=ax, title=title, legend=False, show=False)
    harness.publish_figure("method", figure, dpi=75)


def nested_names(path):
    """The published regions of a brain, nested as its coarser labels say."""
    adata = ad.read_h5ad(path)
    hkc.tl.hkc(adata := adata[adata.obs["region"].notna()].copy())
    hkc.tl.mark(adata, "region")
    below = adata.obs.groupby("coarse", observed=True)["region"].unique()
    hkc.tl.nest(adata, {name: sorted(own) for name, own in below.items() if len(own) > 1})
    hkc.tl.nest(adata, {"cerebral cortex": ["isocortex", "hippocampal formation"]})
    figure, axes = plt.subplots(1, 2, figsize=(11, 5.2), layout="constrained")
    for ax, key in zip(axes, ("hkc_name_level_1", "hkc"), strict=True):
        hkc.pl.hkc_spatial(adata, key, ax=ax, show=False)
    harness.publish_figure("nested_names", figure, dpi=80)


def main():
    folders = harness.parser(__doc__).parse_args().folders
    method()
    for path in (path for folder in folders for path in folder.glob("visium_mouse_brain_coronal.h5ad")):
        nested_names(path)
    for path in (path for folder in folders for path in folder.glob("verafish_hippocampus.h5ad")):
        hkc.tl.hkc(adata := ad.read_h5ad(path), 8)
        harness.publish_figure("hippocampus", hkc.pl.hkc_dendrogram(adata, show=False).figure)


if __name__ == "__main__":
    main()
