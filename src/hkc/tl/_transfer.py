"""Label a new section from an annotated one."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hkc._checks import check_number, resolve_seed
from hkc._data import logg, store
from hkc._data.read.expression import no_source
from hkc._data.read.input import Slots, by_symbols, chosen_rows, read_again, read_input
from hkc._data.read.modalities import has_modality
from hkc._data.read.slots import check_anndata, write_slot
from hkc._data.read.spatialdata import is_spatialdata, plain_table, unwrap
from hkc._data.settings import scanpy_threads
from hkc._pipeline.transfer import transfer_regions

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData

    from hkc._types import Array, Seed


def transfer(
    query: AnnData,
    reference: AnnData,
    key: str = "hkc",
    *,
    layer: str | None = None,
    use_raw: bool = False,
    spatial_key: str | Sequence[str] = "spatial",
    library_key: str | None = None,
    batch_key: str | None = None,
    gene_symbols: str | None = None,
    mask_obs: str | Array | None = None,
    correct_sections: bool = True,
    tolerance: float = 3.0,
    table_key: str | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Give the spots of `query` the regions, tree, colours and names of `reference`.

    The two are described as one study, by the genes and modalities that both have, matched by name. So the
    query may be another patient, or have a smaller panel. If the reference was clustered with
    `use_rep`, the query needs attributes in the same space under the same key.

    Parameters
    ----------
    query
        The new section or sections, as an AnnData or a SpatialData.
    reference
        Holds a result of :func:`hkc.tl.hkc`, and the data that it was made from. Not altered.
    key
        Where the result is in `reference`, and where it goes in `query`.
    layer, use_raw, spatial_key, library_key, batch_key, mask_obs
        As in :func:`hkc.tl.hkc`, for `query`.
    gene_symbols
        Match genes by this column of ``.var``, in whichever of the two has it.
    correct_sections
        Whether to align the query to the reference, within the regions that they share.
    tolerance
        A spot resembles nothing if its neighbourhood departs from its region's mean expression
        by this many times more, in squared distance, than 99% of that region do in the reference.
        ``numpy.inf`` labels every spot.
    table_key
        The table of whichever of the two is a SpatialData with several.
    random_state, n_jobs, copy
        As in :func:`hkc.tl.hkc`.

    Returns
    -------
    Sets in `query` the same entries as :func:`hkc.tl.hkc` and :func:`annotate`. Spots that
    resemble nothing get a missing label, and True in ``.obs[key + "_unmatched"]``.
    """
    reference = plain_table(reference, table_key)
    if not is_spatialdata(query):
        check_anndata(query, "query")
    data = unwrap(query, spatial_key, table_key if is_spatialdata(query) else None, None)
    query, batch_key = data.table, batch_key or (None if library_key else data.batch_key)
    library_key = library_key or data.library_key
    result = store.read(reference, key := store.owner(reference, key))
    tolerance, seed = check_number("tolerance", tolerance, 0, np.inf, closed=True), resolve_seed(random_state)
    if not result.sizes.any():
        raise ValueError(f"No spot of `reference` has a label in {key!r}. Pass the annotated section.")
    start = logg.info("transferring regions")
    old = read_again(reference, result, np.flatnonzero(result.leaves >= 0))
    slots = Slots(layer, old.slots.use_rep, spatial_key, library_key=library_key, use_raw=use_raw, batch_key=batch_key)
    wishes = dict(zip(old.slots.modalities, old.slots.modality_shares, strict=True))
    if lacking := [name for name in wishes if not has_modality(query, name)]:
        if old.source.absent and len(lacking) == len(wishes):
            raise KeyError(f"The reference was clustered on {lacking}, which the query lacks. Add them to it.")
        warnings.warn(f"The query lacks {lacking}, so it is judged by the other modalities.", stacklevel=2)
    wishes = {name: share for name, share in wishes.items() if name not in lacking}
    slots = replace(slots, modalities=list(wishes), modality_shares=list(wishes.values()))
    new = read_input(
        query, slots, chosen_rows(query, mask_obs), spatial=result.params["n_hops"] > 0, positions=data.positions
    )
    if old.source.absent:
        new = replace(new, source=no_source(query, new.rows))
    if gene_symbols is not None:
        old, new = by_symbols([(reference, old), (query, new)], gene_symbols)
    with scanpy_threads(n_jobs):
        moved = transfer_regions(old, new, result, correct=correct_sections, tolerance=tolerance, seed=seed)
    query = write_slot(
        data.owner(), "obsm", {} if data.positions is None else {str(spatial_key): data.positions}, copy=copy
    )
    store.renew(query, key, moved)
    n_strange = int((moved.leaves[new.rows] < 0).sum())
    report = logg.warning if n_strange > len(new.rows) / 4 else logg.info
    report(f"{n_strange} of {len(new.rows)} spots resemble no region of the reference; see `tolerance`")
    logg.info("    finished", time=start, deep=f"added `.obs[{key!r}]` and `.obs['{key}_unmatched']`")
    return query if copy else None
