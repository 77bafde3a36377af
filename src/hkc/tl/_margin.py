"""What changes across the edge of a region."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hkc._checks import check_integer, check_number
from hkc._data import logg, store
from hkc._data.display.sections import drawable_rows
from hkc._data.measures.margins import Unit, border_distances, samples_of
from hkc._data.read.expression import has_expression, stored_source
from hkc._data.read.slots import check_writable, target_of
from hkc._data.read.spatialdata import plain_table
from hkc._data.result.margin import Margin
from hkc._data.result.regions import parts_of
from hkc._data.settings import scanpy_threads
from hkc.core.expression.logged import Logged
from hkc.core.margins import MIN_SAMPLES, DistanceProfile, DistanceProfiles, band_edges
from hkc.core.space.graph import members

if TYPE_CHECKING:
    from anndata import AnnData


def margin(
    adata: AnnData,
    region: Any,
    key: str = "hkc",
    *,
    sample_key: str | None = None,
    band_width: float | None = None,
    max_distance: float | None = None,
    min_obs: int = 3,
    layer: str | None = None,
    table_key: str | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Test how each gene changes with the distance from a region's edge, such as the invasive margin of a tumour.

    Each sample gives a gene one slope, from a Poisson regression of its counts on the signed distance. A t-test asks
    whether the mean slope is 0. Distances are in µm where the section's unit is known, and else in the unit of the
    positions. The edge of the tissue is no margin.

    Parameters
    ----------
    adata
        An AnnData or a SpatialData that holds a result of :func:`hkc.tl.hkc`.
    region
        A label or its parent, a region's number, a branch such as ``"split 2"``, or a tuple of these.
    key
        Where the result is, or any categorical column of ``.obs``.
    sample_key
        Column of ``.obs`` that names the replicate, such as the patient. Each gets its own slope, and three or more
        get a t-test. Without it there are no p-values, since the spots of a section are no replicates.
    band_width
        The width of a band; by default a round number, and at least the distance between spots.
    max_distance
        How far to go on each side; by default as far as half of the samples reach. Slopes are over all of that.
    min_obs
        Islands and holes of fewer spots make no margin, and are left out.
    layer
        Where the expression is; by default where the result took it from.
    table_key, n_jobs, copy
        As in :func:`hkc.tl.hkc`.

    Returns
    -------
    Sets ``.obs[key + "_margin"]``, the signed distance, negative inside. Read the rest with :func:`hkc.get.margin`,
    and draw it with :func:`hkc.pl.hkc_margin`.

    See Also
    --------
    border_distance, hkc.get.margin, hkc.pl.hkc_margin

    Examples
    --------
    >>> hkc.tl.margin(study, "cancer", sample_key="patient", max_distance=1000)
    """
    table = plain_table(adata, table_key)
    result, min_obs = (
        store.read_regions(table, key, names=True, sample_key=sample_key),
        check_integer("min_obs", min_obs, 1),
    )
    width = None if band_width is None else check_number("band_width", band_width, 0, np.inf)
    reach = None if max_distance is None else check_number("max_distance", max_distance, 0, np.inf)
    check_writable(table, copy=copy)
    if layer is None and not has_expression(table, result):
        raise ValueError("There is no expression to follow. For the distances alone, call `hkc.tl.border_distance`.")
    start = logg.info("measuring the margin")
    rows = drawable_rows(table, result)
    rows, basis = rows[result.titled.codes[rows] >= 0], store.basis_of(result, regions := [parts_of(region)])
    with scanpy_threads(n_jobs):
        unit = Unit.of(table, result, rows)
        distances = (border_distances(table, result, region, rows, min_obs) * unit.factors).astype(np.float32)
        samples = samples_of(table, result, sample_key or "", distances)
        edges = band_edges([distances[own] for own in members(samples.codes + 1)[1:]], unit.spacing, width, reach)
        logged, profiles = Logged.of(stored_source(table, result, layer), rows), DistanceProfiles()
        for code in range(n := len(samples.categories)):
            profiles.add(DistanceProfile.of(logged, np.where(samples.codes == code, distances, np.nan), edges))
    if sample_key is not None and n < MIN_SAMPLES:
        logg.warning(f"only {n} sample(s) have that margin, and a test needs {MIN_SAMPLES}, so there are no p-values")
    genes = profiles.table(edges, replicates=sample_key is not None and n >= MIN_SAMPLES).set_axis(logged.names)
    course = profiles.mean.astype(np.float32)
    found = Margin(" + ".join(regions[0]), distances, edges, unit.name, sample_key or "", layer or "", genes, course)
    table = target_of(table, copy=copy)
    store.write_measure(table, key, "margin", store.Measure(distances, regions, basis, found.details))
    bands = f"{len(edges) - 1} bands from {edges[0]:g} to {edges[-1]:g} {unit.name or 'units of the positions'}"
    logg.info(f"    finished: {bands}, in {n} sample(s)", time=start, deep=f"added `.obs['{key}_margin']`")
    return table if copy else None
