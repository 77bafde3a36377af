"""Give a query the tree of a model, and the model's labels as evidence."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy
from scipy.linalg import block_diag

from hkc import __version__
from hkc._data.annotation.base import Annotation
from hkc._data.result.base import Finer
from hkc._pipeline.model import Decoded, joined, project_modality
from hkc.core.compute.progress import note
from hkc.core.expression.rows import column_moments
from hkc.core.modalities.kinds import EXPRESSION
from hkc.core.transfer import constants
from hkc.core.transfer.evidence import model_evidence

if TYPE_CHECKING:
    from hkc._data.model import SavedModel
    from hkc._data.result.base import Result
    from hkc._pipeline.cache import SharedEmbedding
    from hkc._types import Array
    from hkc.core.expression.source import Source
    from hkc.core.modalities.kinds import Modality
    from hkc.core.transfer.axes import ModelAxes

#: Fewer shared genes are refused, unless they are half of those that the reference has.
MIN_SHARED = 30


def shared_genes(genes: pd.Index, source: Source) -> Array:
    """The column of each of `genes` in the query, or -1. A repeated name could be either gene, and so is neither."""
    usable = np.flatnonzero(source.masks.counted & ~source.names.duplicated(keep=False))
    theirs, genes = source.names[usable].astype(str), genes.astype(str)
    columns = np.append(usable, -1)[theirs.get_indexer(genes)]
    n, in_any_case = np.count_nonzero(columns >= 0), genes.str.upper().isin(theirs.str.upper()).sum()
    if n < min(MIN_SHARED, len(genes) / 2) or in_any_case > 2 * n:
        way = "Give both the same kind of `var_names`, or name a column of symbols with `gene_symbols`."
        if in_any_case > 2 * n:
            way = f"{in_any_case} match in another letter case. If they are the same genes, spell them alike."
        raise ValueError(
            f"The query and the reference share only {n} gene names: the query has {list(theirs[:3])} and the "
            f"reference {list(genes[:3])}. {way}"
        )
    return columns


def apply_model(model: SavedModel, embedding: SharedEmbedding, *, correct: bool, tolerance: float, seed: int) -> Result:
    """The model's result for the spots of a query. Its `params` are only those that were found here."""
    query, rng = embedding.input, np.random.default_rng([seed, 6])
    present = {modality.name: modality for modality in query.modalities}
    parts, seen, genes, params, trust = [], [], {}, {}, 1.0
    for name, axes in model.axes.items():
        if name != EXPRESSION:
            values, kept = _project_modality(present.get(name), axes, len(query.rows))
        else:
            expression = Decoded.of(embedding, rng)
            columns = _columns(expression, axes)
            axes, kept = axes.of(columns >= 0)
            columns = columns[columns >= 0]
            values = expression.map(columns, axes.transform, axes.width)
            if query.source.ready is None:
                genes, params = {"used": axes.features}, {"values": expression.values.description}
                trust = _trust(axes, column_moments(axes.read(expression.sampled(columns))).mean)
        parts.append(values)
        seen.append(kept)

    result, classifier = model.result, model.classifier.through(block_diag(*seen))
    regions = result.whole.tree.cut(result.tree.n_leaves).region
    evidence = model_evidence(classifier, joined(parts), embedding.layout, regions, tolerance, rng, correct=correct)
    classes = query.among_all(np.where(evidence.unmatched[:, None], -1, evidence.classes), -1)
    reliability = query.among_all(evidence.reliability * np.float32(trust), np.nan)
    finest = np.ascontiguousarray(classes[:, 0])
    result = replace(
        result,
        leaves=np.append(regions, np.int32(-1))[finest],
        finer=result.finer and Finer(result.whole.tree, finest),
        confidence=reliability[:, 0],
        unmatched=query.among_all(evidence.unmatched, False),
        params=params,
        annotation=Annotation.empty(query.n_obs, result.annotation.names),
        genes=genes,
        version=__version__,
    )
    if not result.is_annotated:
        return result
    if classifier.names is None:
        branches = np.append(model.by_leaf, -1).astype(np.int16)[finest]
        confidence = np.where(branches >= 0, np.float32(model.label_reliability) * reliability[:, 0], np.nan)
        return result.annotated(replace(result.annotation, branches=branches, carried_confidence=confidence))
    # The last class is that of the reference's unlabelled spots.
    labels = np.where(classes[:, 1] < len(result.annotation.names), classes[:, 1], -1).astype(np.int16)
    confidence = np.float32(model.label_reliability) * reliability[:, 1] * (labels >= 0)
    return result.annotated(replace(result.annotation, carried=labels, carried_confidence=confidence))


def _columns(expression: Decoded, axes: ModelAxes) -> Array:
    """The query's column for each of the model's features, or -1."""
    source = expression.source
    if source.ready is not None:
        if expression.sample.matrix.shape[1] < len(axes.features):
            raise ValueError(
                f"The reference was clustered on {len(axes.features)} columns of `{source.expression.place}`, so the "
                "query needs the same."
            )
        return np.arange(len(axes.features))
    if expression.values.linear != bool(len(axes.shares)):
        theirs = "counts" if len(axes.shares) else "values that are no counts"
        raise ValueError(
            f"The reference holds {theirs} and the query {expression.values.description}, which cannot be brought to "
            "one scale. Give both as counts."
        )
    columns = shared_genes(pd.Index(axes.features), source)
    note(f"matched {np.count_nonzero(columns >= 0)} of the model's {len(columns)} genes by name")
    return columns


def _trust(axes: ModelAxes, mean: Array) -> float:
    """A factor on the reliability: 1, or with a warning the R² of the mean expression of query and reference.

    The shifts hide what differs in all spots, so that is judged here. The correlation is Spearman's, since one
    patient's amplified genes or immunoglobulins would dominate Pearson's.
    """
    alike = float(scipy.stats.spearmanr(mean, axes.mean).statistic) if min(mean.std(), axes.mean.std()) > 0 else 1.0
    note(f"the mean expression correlates with the reference's at {alike:.2f}")
    if alike >= constants.ALIKE:
        return 1.0
    warnings.warn(
        f"The query does not resemble the reference: their mean expression correlates at only {alike:.2f}. Its labels "
        "are guesses, and their confidence is lowered. Check that it is the same kind of tissue and assay.",
        stacklevel=4,
    )
    return max(alike, 0) ** 2


def _project_modality(modality: Modality | None, axes: ModelAxes, n: int) -> tuple[Any, Array]:
    """The query's components, and the matrix that takes the model's to them."""
    if modality is None:
        return np.zeros((n, axes.width), np.float32), np.zeros((axes.width,) * 2)
    columns = modality.columns.astype(str).get_indexer(axes.features)
    if (columns < 0).all() or (isinstance(modality.columns, pd.RangeIndex) and len(modality.columns) != len(columns)):
        raise ValueError(
            f"{modality.name!r} has {len(columns)} columns such as {list(axes.features[:3])} in the reference, "
            f"and {len(modality.columns)} such as {list(modality.columns[:3])} in the query. Give both the same."
        )
    # A type that the query has no cell of is absent, where a protein that it did not measure is unknown.
    known = (columns >= 0) | (not modality.kind.measured)
    axes, seen = axes.of(known)
    return project_modality(modality, axes, columns[known]), seen
