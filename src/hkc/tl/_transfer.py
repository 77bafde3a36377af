"""Label a new section from an annotated one."""

from __future__ import annotations

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hkc._checks import check_number, resolve_seed
from hkc._data import logg, store
from hkc._data.annotation.steps import Adopt, apply
from hkc._data.read.expression import as_stored
from hkc._data.read.input import Slots, chosen_rows, has_symbols, read_input, read_labelled, with_symbols
from hkc._data.read.modalities import has_modality
from hkc._data.read.slots import check_anndata, check_writable, write_slot
from hkc._data.read.spatialdata import is_spatialdata, plain_table, unwrap
from hkc._data.settings import scanpy_threads
from hkc._pipeline.cache import SharedEmbedding
from hkc._pipeline.model import make_model, modalities_with_a_share
from hkc._pipeline.propagation import propagate
from hkc._pipeline.transfer import apply_model, shared_genes
from hkc.core.modalities.kinds import EXPRESSION

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData

    from hkc._types import Array, Seed

#: A warning is given if this share of the spots resembles no region.
_MUCH = 0.1


def transfer(
    query: AnnData,
    reference: AnnData | str | Path,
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
    """Label transfer: give the spots of `query` the regions, tree, colours and labels of `reference`.

    An LDA of the reference classifies the query's spots, after removing the query's batch effect. Its labels then go
    through the label propagation of :func:`spread` as weak labels, so you can correct them with :func:`mark`. Spots
    with a large Mahalanobis distance from the reference stay unlabelled.

    Genes and modalities are matched by name, so the query may be another patient, or have a smaller panel. If the
    reference was clustered with `use_rep`, the query needs an embedding in the same space under the same key.

    Parameters
    ----------
    query
        The new section or sections, as an AnnData or a SpatialData.
    reference
        The path of a model from :func:`hkc.io.write_model`. Or an object to make that model from, which holds a
        result and its data, and is not altered.
    key
        Where the result is in `reference`, and where it goes in `query`.
    layer, use_raw, spatial_key, library_key, batch_key, mask_obs
        As in :func:`hkc.tl.hkc`, for `query`.
    gene_symbols
        Match genes by this column of ``.var``, in whichever of the two has it.
    correct_sections
        Whether to align the query to the reference, within the regions that they share.
    tolerance
        A spot resembles nothing if its surroundings are this many times as far from any mixture of the reference's
        leaves, in squared distance, as is usual in its section.
        ``numpy.inf`` labels every spot.
    table_key
        The table of whichever of the two is a SpatialData with several.
    random_state, n_jobs, copy
        As in :func:`hkc.tl.hkc`.

    Returns
    -------
    Sets in `query` the same entries as :func:`hkc.tl.hkc` and :func:`annotate`. Spots that
    resemble nothing get a missing label, and True in ``.obs[key + "_unmatched"]``.
    ``.obs[key + "_name_confidence"]`` is the probability that a transferred label is right.

    See Also
    --------
    hkc.io.write_model, concat, spread

    Examples
    --------
    >>> hkc.io.write_model(study, "breast.h5")
    >>> hkc.tl.transfer(patient, "breast.h5")
    """
    if not is_spatialdata(query):
        check_anndata(query, "query")
    tolerance, seed = check_number("tolerance", tolerance, 0, np.inf, closed=True), resolve_seed(random_state)
    data = unwrap(query, spatial_key, table_key if is_spatialdata(query) else None, None)
    query, batch_key = data.table, batch_key or (None if library_key else data.batch_key)
    check_writable(query, copy=copy)
    start = logg.info("transferring regions")
    if isinstance(reference, str | os.PathLike):
        model, old = store.read_model_file(Path(reference).expanduser()), None
        result, modalities = model.result, list(model.axes)
        store.check_key(key)
    else:
        reference = plain_table(reference, table_key)
        old = read_labelled(reference, result := store.read(reference, key := store.owner(reference, key)))
        modalities = [name for name in modalities_with_a_share(result) if name != EXPRESSION or not old.source.absent]

    slots = Slots(
        layer, result.params.get("use_rep"), spatial_key, None, library_key or data.library_key, use_raw, batch_key
    )
    found = _modalities_of(query, modalities)
    slots, rows = replace(slots, modalities=found, modality_shares=[np.nan] * len(found)), chosen_rows(query, mask_obs)
    new = read_input(query, slots, rows, spatial=result.params["n_hops"] > 0, positions=data.positions)
    if old is not None and has_symbols(reference, old, gene_symbols):
        old = with_symbols(reference, old, gene_symbols)
        gene_symbols = gene_symbols if has_symbols(query, new, gene_symbols) else None
    new = with_symbols(query, new, gene_symbols)
    with scanpy_threads(n_jobs):
        if old is not None:
            by_name = EXPRESSION in modalities and old.source.ready is None
            wanted = shared_genes(old.source.names, new.source) >= 0 if by_name else None
            model = make_model(SharedEmbedding(old, result.params), result, seed, wanted)
        logg.info(f"    with {model.record}")
        params = model.result.params | new.slots.params | {"correct_sections": bool(correct_sections)}
        embedding = SharedEmbedding(replace(new, source=as_stored(new.source, model.result)), params)
        moved = apply_model(model, embedding, correct=correct_sections, tolerance=tolerance, seed=seed)
        moved = replace(moved, params=params | moved.params, genes={} if gene_symbols else moved.genes)
        moved = store.with_earlier_marks(query, key, moved)
        if (moved.annotation.carried >= 0).any():
            moved = apply(moved, Adopt(propagate(moved, embedding).annotation))
    positions = {} if data.positions is None else {str(spatial_key): data.positions}
    query = write_slot(data.owner(), "obsm", positions, copy=copy)
    store.overwrite(query, key, moved)
    embedding.cache_with(query)
    n_unmatched = int((moved.leaves[rows] < 0).sum())
    report = logg.warning if n_unmatched > _MUCH * len(rows) else logg.info
    report(f"{n_unmatched} of {len(rows)} spots resemble no region of the reference; mark them, or see `tolerance`")
    logg.info("    finished", time=start, deep=f"added `.obs[{key!r}]` and `.obs['{key}_unmatched']`")
    return query if copy else None


def _modalities_of(query: AnnData, modalities: list[str]) -> list[str]:
    """Those of the reference's further modalities that the query has."""
    further = [name for name in modalities if name != EXPRESSION]
    if lacking := [name for name in further if not has_modality(query, name)]:
        if lacking == modalities:
            raise KeyError(f"The reference was clustered on {lacking}, which the query lacks. Add them to it.")
        warnings.warn(f"The query lacks {lacking}, so it is judged by the other modalities.", stacklevel=3)
    return [name for name in further if name not in lacking]
