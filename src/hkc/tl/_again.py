"""Read an AnnData again in the way that a stored result was made."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..pp._prepare import Attributes, Layout, lay_out, make_attributes, source_of
from ..pp._recipe import Recipe

if TYPE_CHECKING:
    from anndata import AnnData

    from .._store import Result
    from .._types import Array


def recipe_of(result: Result, adata: AnnData) -> Recipe:
    """The stored options, less a graph that the AnnData no longer has."""
    recipe = Recipe.from_params(result.params)
    if recipe.connectivity_key not in adata.obsp:
        recipe.connectivity_key = None
    return recipe


def allowed_genes(result: Result, adata: AnnData) -> Array:
    """The mask of the genes that the run could choose from."""
    return adata.var_names.isin(result.genes["allowed"]) if "allowed" in result.genes else np.ones(adata.n_vars, bool)


def prepare_again(adata: AnnData, result: Result, rows: Array, seed: int) -> tuple[Attributes, Layout]:
    """Attributes and graph of `rows` alone, with genes and components chosen for them."""
    recipe = recipe_of(result, adata)
    source = source_of(adata, rows, recipe)
    layout = lay_out(adata, rows, recipe, with_graph=result.params["n_hops"] > 0)
    return make_attributes(adata, source, layout, recipe, allowed_genes(result, adata), seed), layout
