"""Read and check what an AnnData says about its spots: sections and masks."""

from __future__ import annotations

from functools import wraps
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec

import numpy as np
import pandas as pd
from anndata import AnnData

if TYPE_CHECKING:
    from collections.abc import Callable, Mapping, Sequence

    from hkc._types import Array


#: The column that names the samples of a study, as in Squidpy.
LIBRARY = "library_id"
P = ParamSpec("P")


def check_anndata(adata: Any, name: str = "adata") -> None:
    """Raise unless `adata` is an AnnData with spots."""
    if not isinstance(adata, AnnData):
        raise TypeError(f"`{name}` must be an AnnData, got {type(adata).__name__}. For plain arrays, use `hkc.HKC`.")
    if not isinstance(adata.obs, pd.DataFrame):
        raise TypeError(
            f"`{name}` has lazy tables. Load them: `{name}.obs, {name}.var = {name}.obs.to_memory(), "
            f"{name}.var.to_memory()`."
        )
    if adata.n_obs == 0:
        raise ValueError(f"`{name}` has no spots. Check the filtering that came before.")


def check_writable(adata: AnnData, *, copy: bool) -> None:
    """Raise if results could not be stored."""
    if not copy and adata.isbacked and adata.is_view:
        raise ValueError("A view of a backed AnnData cannot hold results. Pass `copy=True`, or select with `mask_obs`.")


def target_of(adata: AnnData, *, copy: bool) -> AnnData:
    """The object to write to, once the work has succeeded."""
    check_writable(adata, copy=copy)
    if copy:
        return adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    if adata.is_view:
        adata.uns = dict(adata.uns)  # assigning makes a view an object of its own, which deleting does not
    return adata


def all_or_nothing(write: Callable[Concatenate[AnnData, P], None]) -> Callable[Concatenate[AnnData, P], None]:
    """Put ``.obs`` and ``.uns`` back if `write` fails or is interrupted. It may not alter an entry in place."""

    @wraps(write)
    def guarded(adata: AnnData, /, *arguments: P.args, **options: P.kwargs) -> None:
        before = adata.obs.copy(deep=False), dict(adata.uns)
        try:
            write(adata, *arguments, **options)
        except BaseException:
            adata.obs, adata.uns = before
            raise

    return guarded


def look_up(container: Any, key: Any, argument: str, place: str) -> Any:
    """``container[key]``, or an error that lists what is there."""
    if not isinstance(key, str) or key not in container:
        known = [name for name in container if name is not None]
        raise KeyError(f"`{argument}={key!r}` is not in `{place}`, which has {known}.")
    return container[key]


def as_mask(frame: pd.DataFrame, mask: Any, axis: str) -> Array:
    """A boolean array from `mask_obs` or `mask_var`: a column's name, an array, or None for all."""
    if mask is None:
        return np.ones(len(frame), bool)
    values = look_up(frame, mask, f"mask_{axis}", f".{axis}") if isinstance(mask, str) else mask
    if isinstance(values, pd.Series) and frame.index.is_unique and values.index.isin(frame.index).all():
        values = values.reindex(frame.index) if len(values) == len(frame) else values
    values = np.asarray(values)
    if values.shape != (len(frame),) or pd.api.types.infer_dtype(values, skipna=False) != "boolean":
        raise ValueError(
            f"`mask_{axis}` must be {len(frame)} booleans or the name of such a column, "
            f"got {values.dtype} of shape {values.shape}."
        )
    if not values.any():
        raise ValueError(f"`mask_{axis}` is False everywhere. Keep at least one entry.")
    return values.astype(bool)


def outside_tissue(adata: AnnData) -> Array:
    """The spots that Visium's ``in_tissue`` column marks as background."""
    if "in_tissue" not in adata.obs:
        return np.zeros(adata.n_obs, bool)
    flags = pd.Categorical(adata.obs["in_tissue"])
    return np.append(flags.categories.astype(str).str.lower().isin(["0", "0.0", "false"]), False)[flags.codes]


def sections_by(adata: AnnData, library_key: str | None, rows: Array, argument: str = "library_key") -> pd.Categorical:
    """The section of each of the given spots; one nameless section without `library_key`."""
    if library_key is None:
        return pd.Categorical.from_codes(np.zeros(len(rows), np.int8), [""])
    names = pd.Categorical(look_up(adata.obs, library_key, argument, ".obs"))[rows]
    if missing := int(pd.isna(names).sum()):
        raise ValueError(
            f"{missing} spot(s) have no section in `.obs[{library_key!r}]`. Fill it in, or use `mask_obs`."
        )
    return names.remove_unused_categories()


def library_mask(adata: AnnData, library_key: str | None, library_id: str | Sequence[str]) -> Array:
    """The mask of the spots of one library, or of several."""
    if library_key is None:
        raise ValueError(
            "`library_id` needs a result of several sections. Drop it, or pass `library_key` to `hkc.tl.hkc`."
        )
    libraries = pd.Categorical(adata.obs[library_key])
    names, wanted = libraries.categories.astype(str), np.atleast_1d(library_id).astype(str).tolist()
    if not wanted or not set(wanted) <= set(names):
        raise ValueError(f"`library_id` must be among {list(names)} of `.obs[{library_key!r}]`, got {library_id!r}.")
    return np.append(names.isin(wanted), False)[libraries.codes]


def write_slot(adata: AnnData, slot: str, entries: Mapping[str, Any], *, copy: bool) -> AnnData:
    """Put entries in ``obs``, ``var`` or ``obsm``, and return the object that has them."""
    adata = target_of(adata, copy=copy)
    for name, values in entries.items():
        getattr(adata, slot)[name] = values
    return adata


def obs_column(adata: AnnData, name: Any, argument: str) -> pd.Series:
    """The column of ``.obs`` that `argument` names."""
    return look_up(adata.obs, name, argument, ".obs")


def has_column(adata: AnnData, name: str | None) -> bool:
    """Whether ``.obs`` has that column, with no gaps."""
    return name in adata.obs and bool(adata.obs[name].notna().all())
