"""Read an AnnData once, into what the pipeline takes."""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hkc._data import logg
from hkc._data.read.expression import as_stored, no_source, source_of, symbols_of, var_of
from hkc._data.read.modalities import read_modalities
from hkc._data.read.positions import Places, checked_positions, coordinates, has_coordinates, locate
from hkc._data.read.slots import as_mask, look_up, outside_tissue, sections_by
from hkc._data.result.base import Result, from_params
from hkc.core.compute.arrays import is_lazy
from hkc.core.space.graph import Graph

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData

    from hkc._types import Array
    from hkc.core.expression.source import Source
    from hkc.core.modalities.kinds import Modality


@dataclass(frozen=True)
class Slots:
    """Where things are in an AnnData; see :func:`hkc.tl.hkc`."""

    layer: str | None = None
    use_rep: str | None = None
    spatial_key: str | Sequence[str] = "spatial"
    connectivity_key: str | None = None
    library_key: str | None = None
    use_raw: bool = False
    batch_key: str | None = None
    modalities: Sequence[str] = ()
    #: For each of them, the share that the user gave it, or NaN.
    modality_shares: Sequence[float] = ()

    @property
    def params(self) -> dict[str, Any]:
        """What is stored."""
        lists = {name: list(own) or None for name, own in vars(self).items() if isinstance(own, list | tuple)}
        return (
            asdict(self) | lists | ({} if isinstance(self.spatial_key, str) else {"spatial_key": [*self.spatial_key]})
        )


@dataclass(frozen=True)
class Input:
    """All that the pipeline knows of an AnnData. Arrays have one entry for each of `rows`."""

    slots: Slots
    n_obs: int
    rows: Array
    source: Source
    sections: Array
    batches: pd.Categorical
    xy: Array | None
    stored_graph: Graph | None
    #: Whole columns of ``.obs`` that might tell sections apart.
    columns: dict[str, pd.Series]
    modalities: list[Modality]

    def among_all(self, values: Array, missing: float) -> Array:
        """The values of the spots that take part, among all spots."""
        out = np.full((self.n_obs, *values.shape[1:]), missing, values.dtype)
        out[self.rows] = values
        return out

    def groupings(self, spots: Array) -> dict[str, Array]:
        """The codes of some of the spots in each of `columns`."""
        return {name: pd.factorize(column.iloc[self.rows[spots]])[0] for name, column in self.columns.items()}


def chosen_rows(adata: AnnData, mask_obs: Any) -> Array:
    """The spots that `mask_obs` keeps and that lie in the tissue."""
    mask, outside = as_mask(adata.obs, mask_obs, "obs"), outside_tissue(adata)
    if outside.any():
        logg.info(f"    left out {outside.sum()} spots with `in_tissue == 0`")
    if not len(rows := np.flatnonzero(mask & ~outside)):
        raise ValueError("All spots have `in_tissue == 0`. Fix or drop that column of `.obs`.")
    return rows


def read_input(
    adata: AnnData,
    slots: Slots,
    rows: Array,
    *,
    mask_var: Any = None,
    spatial: bool = True,
    positions: Array | None = None,
) -> Input:
    """Read and check `rows`. `positions` stand in for the AnnData's own; `spatial` says whether a graph is needed."""
    modalities = read_modalities(adata, slots.modalities or (), slots.modality_shares or (), rows)
    if modalities and not (slots.layer or slots.use_rep or slots.use_raw) and (adata.X is None or not adata.n_vars):
        source = no_source(adata, rows)
    else:
        source = source_of(adata, rows, slots.layer, slots.use_rep, use_raw=slots.use_raw, mask_var=mask_var)
    key = _graph_key(adata, slots)
    stored = None if key is None else look_up(adata.obsp, key, "connectivity_key", ".obsp")
    graph = (
        Graph.from_matrix(stored.compute() if is_lazy(stored) else stored, adata.n_obs).subgraph(rows)
        if spatial and stored is not None
        else None
    )
    xy = None
    if positions is not None:
        xy = checked_positions(adata, positions, slots.spatial_key, rows)
    elif (spatial and graph is None) or has_coordinates(adata, slots.spatial_key):
        xy = coordinates(adata, slots.spatial_key, rows)
    places = locate(adata, rows, slots.spatial_key, slots.library_key, xy, slots.batch_key)
    _report(slots, places)
    if places.xy is not xy and slots.connectivity_key is None:  # that graph is one of the local positions
        key = graph = None
    slots, codes, xy = (
        replace(slots, spatial_key=places.spatial_key, library_key=places.library_key),
        places.libraries.codes,
        places.xy,
    )
    batches = sections_by(
        adata, slots.batch_key or slots.library_key, rows, "batch_key" if slots.batch_key else "library_key"
    )
    columns = {str(name): own for name, own in adata.obs.items() if isinstance(own.iloc[0], Hashable)}
    slots = replace(slots, connectivity_key=key) if spatial else slots
    return Input(slots, adata.n_obs, rows, source, codes, batches, xy, graph, columns, modalities)


def read_again(adata: AnnData, result: Result, rows: Array) -> Input:
    """Read `rows` in the way that `result` was made, less a graph that the AnnData no longer has."""
    slots = from_params(Slots, result.params)
    if slots.connectivity_key not in adata.obsp:
        slots = replace(slots, connectivity_key=None)
    allowed = var_of(adata, slots.use_raw).index.isin(result.genes["allowed"]) if "allowed" in result.genes else None
    input = read_input(adata, slots, rows, mask_var=allowed, spatial=result.params["n_hops"] > 0)
    return replace(input, source=as_stored(input.source, result))


def _report(slots: Slots, places: Places) -> None:
    if places.library_key != slots.library_key:
        logg.info(f"    the samples of `.obs[{places.library_key!r}]` share their coordinates, and are kept apart")
    if places.spatial_key != slots.spatial_key:
        logg.info(
            f"    {slots.spatial_key!r} is local to each field of view, so the positions are those in "
            f"{places.spatial_key!r}"
        )
    if places.field_key is not None:
        warnings.warn(
            f"The positions are local to each field of view in `.obs[{places.field_key!r}]`, so the fields are kept "
            "apart. If you have positions on the whole section, name them with `spatial_key`.",
            stacklevel=4,
        )


def _graph_key(adata: AnnData, slots: Slots) -> str | None:
    key = slots.connectivity_key
    if key is None and (default := f"{slots.spatial_key}_connectivities") in adata.obsp:
        return default
    return f"{key}_connectivities" if f"{key}_connectivities" in adata.obsp and key not in adata.obsp else key


def read_labelled(adata: AnnData, result: Result) -> Input:
    """Read the spots of a reference that have a region."""
    if not result.sizes.any():
        raise ValueError("No spot of the reference has a label. Pass the annotated section.")
    return read_again(adata, result, np.flatnonzero(result.leaves >= 0))


def has_symbols(adata: AnnData, input: Input, gene_symbols: str | None) -> bool:
    """Whether the genes of `input` have that column."""
    return gene_symbols in var_of(adata, input.slots.use_raw)


def with_symbols(adata: AnnData, input: Input, gene_symbols: str | None) -> Input:
    """With the genes named by that column, if any."""
    names = pd.Index(symbols_of(adata, input.source.names, gene_symbols))
    return replace(input, source=replace(input.source, names=names))
