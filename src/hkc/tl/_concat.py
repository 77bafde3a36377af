"""Join sections into a study."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from hkc._data import logg, store
from hkc._data.annotation.base import Annotation
from hkc._data.join import join_annotations, join_regions, join_sections
from hkc._data.read.slots import LIBRARY, check_anndata, has_column
from hkc.tl._hkc import hkc

if TYPE_CHECKING:
    from anndata import AnnData

#: The options of the first part's run that also hold for all parts together.
_OPTIONS = ("layer", "use_raw", "use_rep", "modalities", "spatial_key", "preset", "random_state")


def concat(
    adatas: Mapping[str, AnnData], key: str = "hkc", *, library_key: str | None = None, n_jobs: int | None = None
) -> AnnData:
    """Concatenate sections into one study, with their tissue images and annotations.

    :func:`anndata.concat` drops the images, and the hierarchy and colours of labels. This is the same outer join, in
    which a gene that a section lacks has no counts, but it keeps every label, mark, parent, chosen colour and image.
    Where two sections give a label different parents or colours, the first counts and a warning says so.

    If the sections have regions from different runs, or only some have any, :func:`hkc.tl.hkc` finds new regions in
    all together. The labels stay on their spots.

    Parameters
    ----------
    adatas
        From a name to a section, or to a study whose sections keep their names. None is altered.
    key
        Where the results are, in those that have one.
    library_key
        The column of ``.obs`` that is to name the sections. By default that of a study among `adatas`, or else
        ``"library_id"``.
    n_jobs
        As in :func:`hkc.tl.hkc`.

    Returns
    -------
    A new AnnData. The ``obs_names`` of each single section end in its name.

    Examples
    --------
    >>> study = hkc.tl.concat({"A1": first, "B1": second}, library_key="patient")
    >>> hkc.tl.transfer(third, "breast.h5")
    >>> study = hkc.tl.concat({"study": study, "C1": third})
    """
    if not isinstance(adatas, Mapping) or not adatas:
        raise TypeError("`adatas` must be a dict from a name to an AnnData, such as `{'A1': first, 'B1': second}`.")
    parts = {str(name): part for name, part in adatas.items()}
    for name, part in parts.items():
        check_anndata(part, f"adatas[{name!r}]")
    results = {name: store.read(part, key, quiet=True) for name, part in parts.items() if store.has_result(part, key)}
    own_keys = {name: result.params.get("library_key") for name, result in results.items()}
    library_key = library_key or next(filter(None, own_keys.values()), LIBRARY)
    own_keys |= {name: library_key for name in parts if not own_keys.get(name) and has_column(parts[name], library_key)}
    study = join_sections(parts, library_key, own_keys)
    if not results:
        return study

    store.remove_columns(study, key)
    first, joined = next(iter(results.values())), join_regions([results.get(name) for name in parts])
    if joined is None:
        logg.warning("the sections do not share one tree, so their regions are found again; their labels are kept")
        options = {name: first.params[name] for name in _OPTIONS if first.params.get(name) is not None}
        hkc(study, library_key=library_key, key_added=key, n_jobs=n_jobs, **options)
        joined = store.read(study, key)
    else:
        batch_key = first.params.get("batch_key")
        batch_key = batch_key if all(has_column(part, batch_key) for part in parts.values()) else None
        joined = replace(joined, params=first.params | {"library_key": library_key, "batch_key": batch_key})
    annotation = join_annotations(
        [
            store.with_renamed_labels(results[name], joined.labels) if name in results else Annotation.empty(part.n_obs)
            for name, part in parts.items()
        ]
    )
    store.write(study, key, joined.annotated(annotation) if annotation.names else joined)
    return study
