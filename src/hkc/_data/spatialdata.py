"""Find the table of a SpatialData object, and where its spots are."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from hkc._data.positions import has_coordinates
from hkc._data.slots import LIBRARY, check_anndata, look_up

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from hkc._types import Array


def is_spatialdata(data: Any) -> bool:
    """Whether `data` is a SpatialData, without importing that package."""
    return hasattr(data, "tables") and hasattr(data, "coordinate_systems")


def table_of(sdata: Any, table_key: str | None) -> AnnData:
    """The named table, or the only one."""
    if table_key is None and len(sdata.tables) == 1:
        (table_key,) = sdata.tables
    return look_up(sdata.tables, table_key, "table_key", ".tables")


def element_key(table: AnnData) -> str | None:
    """The column that names each spot's element, if the table spans several."""
    key = table.uns.get("spatialdata_attrs", {}).get("region_key")
    return key if key is not None and table.obs[key].nunique() > 1 else None


def centroids(sdata: Any, table: AnnData, systems: Mapping[str, str] | None) -> Array:
    """The centroid of each row's shape or label, joined by its instance id."""
    from spatialdata import get_centroids
    from spatialdata.transformations import get_transformation

    if "spatialdata_attrs" not in table.uns:
        raise ValueError("The table annotates no element and has no coordinates. Put them in its `.obsm['spatial']`.")
    keys = table.uns["spatialdata_attrs"]
    xy = np.empty((table.n_obs, 2))
    for name, rows in table.obs.groupby(keys["region_key"], observed=True).indices.items():
        system = (systems or {}).get(name) or next(iter(get_transformation(sdata[name], get_all=True)))
        found = get_centroids(sdata[name], coordinate_system=system)[["x", "y"]].compute()
        xy[rows] = found.reindex(table.obs[keys["instance_key"]].iloc[rows]).to_numpy()
    return xy


@dataclass(frozen=True)
class Unwrapped:
    """An AnnData, and what its SpatialData adds."""

    table: AnnData
    positions: Array | None = None
    element_key: str | None = None
    #: The user's object, if `table` only stands in for it.
    lazy: AnnData | None = None

    def owner(self) -> AnnData:
        """The object to write to. Lazy tables take no columns, so the loaded ones replace them."""
        if self.lazy is None:
            return self.table
        self.lazy.obs, self.lazy.var = self.table.obs, self.table.var
        return self.lazy


def _with_loaded_tables(adata: AnnData) -> AnnData:
    """What `anndata.experimental.read_lazy` gives, with all but the expression and the attributes in memory."""
    obs, var = (table.to_memory() for table in (adata.obs, adata.var))
    obsm = {
        key: value.to_memory().set_axis(obs.index) if hasattr(value, "to_memory") else value
        for key, value in adata.obsm.items()
    }
    return AnnData(
        adata.X,
        obs,
        var,
        obsm=obsm,
        layers={key: value for key, value in adata.layers.items() if key is not None},
        obsp=dict(adata.obsp),
    )


def unwrap(
    data: Any, spatial_key: str | Sequence[str], table_key: str | None, systems: Mapping[str, str] | None
) -> Unwrapped:
    """An AnnData as it is, or a SpatialData's table."""
    if not is_spatialdata(data):
        if isinstance(data, AnnData) and not isinstance(data.obs, pd.DataFrame):
            return Unwrapped(_with_loaded_tables(data), lazy=data)
        check_anndata(data)
        if table_key is not None or systems is not None:
            raise ValueError("`table_key` and `elements_to_coordinate_systems` are for a SpatialData. Drop them.")
        return Unwrapped(data)
    table = table_of(data, table_key)
    placed = systems is None and has_coordinates(table, spatial_key)
    return Unwrapped(table, None if placed else centroids(data, table, systems), element_key(table))


def as_anndata(sdata: Any, table_key: str | None) -> AnnData:
    """A SpatialData's table, with positions and libraries of its own."""
    data = unwrap(sdata, "spatial", table_key, None)
    if data.positions is not None:
        data.table.obsm["spatial"] = data.positions
    if data.element_key is not None and LIBRARY not in data.table.obs:
        data.table.obs[LIBRARY] = data.table.obs[data.element_key]
    return data.table
