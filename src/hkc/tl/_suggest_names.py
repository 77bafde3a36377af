"""Propose names from the user's marker genes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hkc._data import store
from hkc._data.read.expression import check_lists, gene_columns, stored_source
from hkc.core.expression.logged import Logged
from hkc.core.expression.markers import MIN_SCORE, MIN_Z, score_sets

if TYPE_CHECKING:
    from anndata import AnnData


_MAX_SPOTS = 30_000


def suggest_names(
    adata: AnnData, markers: Mapping[str, str | Sequence[str]], key: str = "hkc", *, gene_symbols: str | None = None
) -> pd.DataFrame:
    """Suggest labels for the tree's nodes, by correlating each set of marker genes with every leaf and branch.

    Nothing is stored. To accept the proposals, pass ``dict(zip(table["node"], table.index))`` of the rows
    that have a node to :func:`annotate`.

    Parameters
    ----------
    adata
        Holds a result of :func:`hkc.tl.hkc`, and its expression.
    markers
        From a label to its genes. Genes are matched exactly, or else in any letter case.
    key
        Where the result is.
    gene_symbols
        Column of ``.var`` in which to look the genes up.

    Returns
    -------
    One row a label. ``score`` is the correlation between the set's expression and being in its best node, and
    ``margin`` its lead over any node elsewhere in the tree and over any other set on that node. ``node`` is missing
    where the margin is not positive, the score is below 0.2, or the genes stand less than two standard errors above
    random ones. ``n_genes`` were found. A column ``"score <node>"`` follows for every node.
    """
    result = store.read(adata, key)
    check_lists(markers)
    if not (nodes := result.tree.nodes[1:]):
        raise ValueError(f"{key!r} has one region. Choose a finer level with `hkc.tl.cut`.")
    logged = Logged.of(stored_source(adata, result), np.flatnonzero(result.leaves >= 0))
    sets = gene_columns(adata, logged.names, markers, gene_symbols)
    rows = np.sort(np.random.default_rng(0).permutation(np.flatnonzero(result.leaves >= 0))[:_MAX_SPOTS])
    scores, z = score_sets(logged.take(rows), sets, np.array([np.isin(result.leaves[rows], node) for node in nodes]))

    titles = [f"split {result.tree.split_of[node]}" if len(node) > 1 else result.labels[node[0]] for node in nodes]
    proposals = []
    for number, best in enumerate(scores.argmax(axis=1)):
        score, elsewhere = scores[number, best], [not set(node) & set(nodes[best]) for node in nodes]
        margin = score - max(0, *scores[number, elsewhere], *np.delete(scores[:, best], number))
        fits = margin > 0 and score >= MIN_SCORE and z[number, best] >= MIN_Z
        proposals.append((titles[best] if fits else None, score, margin, len(sets[number])))
    table = pd.DataFrame(proposals, pd.Index(list(markers), name="name"), ["node", "score", "margin", "n_genes"])
    return table.join(pd.DataFrame(scores, table.index, titles).add_prefix("score "))
