"""Label a new section from a model."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from hkc import __version__
from hkc._data.annotation.base import Annotation
from hkc._data.result.base import Finer
from hkc._pipeline.main import among_all
from hkc._pipeline.model import Opened, joined, modality_attributes
from hkc._pipeline.spread import Lesson, Spreader, kin_of
from hkc.core.carrying.naming import carry
from hkc.core.compute.progress import note
from hkc.core.expression.rows import column_moments
from hkc.core.modalities.kinds import EXPRESSION

if TYPE_CHECKING:
    from hkc._data.model import SavedModel
    from hkc._data.read.input import Input
    from hkc._data.result.base import Result
    from hkc._types import Array
    from hkc.core.carrying.embedding import Embedding
    from hkc.core.expression.attributes import Source
    from hkc.core.learning.confidence import Named
    from hkc.core.modalities.kinds import Modality
    from hkc.core.space.layout import Layout

#: Fewer shared genes are refused, unless they are half of those that the reference has.
MIN_SHARED = 30
#: Axes of the query's own, along which tissue shows that the reference lacks.
N_FURTHER = 5
#: Below this correlation of the mean expression of the two, the query is another kind of tissue or assay.
ALIKE = 0.7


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


class _Part(NamedTuple):
    """The query's attributes for one modality, and the matrix that takes the model's to them."""

    values: Any
    seen: Array
    #: For the expression: the genes that were read, and how far the query is the model's kind of tissue at all.
    genes: Array | None = None
    trust: float = 1.0


def transfer_regions(model: SavedModel, query: Input, *, correct: bool, tolerance: float, seed: int) -> Result:
    """The model's result, for the spots of `query`."""
    result, rng = model.result, np.random.default_rng([seed, 6])
    opened, present = Opened.of(query, result, rng), {own.name: own for own in query.modalities}
    parts = [
        _expression(opened, own, rng) if name == EXPRESSION else _modality(present.get(name), own, len(query.rows))
        for name, own in model.embeddings.items()
    ]
    values, width = joined([part.values for part in parts]), len(parts[0].seen)
    if (n_further := parts[0].values.shape[1] - width) and len(parts) > 1:  # the further axes go last
        values = values[:, np.r_[:width, width + n_further : values.shape[1], width : width + n_further]]
    whole, names = result.whole.tree, result.annotation.names
    region = whole.cut(result.tree.n_leaves).region
    kin = [(region[:, None] == region)[None], kin_of(names, [*names, ""])][: 1 + (model.classifier.names is not None)]
    classifier = model.classifier.through(block_diag(*(part.seen for part in parts)))
    leaves, *named = carry(classifier, values, opened.layout, kin, tolerance, rng, correct=correct)

    strange = leaves.strange > 0.5
    finest = among_all(query, np.where(strange, -1, leaves.labels).astype(np.int32), -1)
    kind = {"values": opened.values.description} if opened.source.ready is None else {}
    moved = replace(
        result,
        leaves=np.append(region, np.int32(-1))[finest],
        finer=result.finer and Finer(whole, finest),
        confidence=among_all(query, leaves.confidence[:, 0] * parts[0].trust, np.nan),
        unmatched=among_all(query, strange, False),
        params=result.params | query.slots.params | kind,
        annotation=(annotation := Annotation.empty(query.n_obs, names)),
        genes={} if parts[0].genes is None else {"used": parts[0].genes},
        version=__version__,
    )
    if not result.is_annotated:
        return moved
    if named:
        carried = _with_carried(annotation, query, named[0], strange, parts[0].trust)
        trust = among_all(query, parts[0].trust * (1 - named[0].strange), np.nan)
        return moved.annotated(_refined(carried, query, opened.layout, moved, trust))
    return moved.annotated(replace(annotation, branches=np.append(model.by_leaf, -1).astype(np.int16)[finest]))


def _with_carried(annotation: Annotation, query: Input, named: Named, strange: Array, trust: float) -> Annotation:
    nameless = strange | (named.labels == len(annotation.names))
    names = among_all(query, np.where(nameless, -1, named.labels).astype(np.int16), -1)
    confidence = among_all(query, (named.confidence * trust * ~nameless[:, None]).astype(np.float32), np.nan)
    return replace(annotation.with_learnt(names, confidence), carried=names, carried_confidence=confidence[:, -1])


def _refined(annotation: Annotation, query: Input, layout: Layout, result: Result, trust: Array) -> Annotation:
    """The carried names go through the learner, which moves their borders to where the query's own tissue changes."""
    try:
        Lesson.of(annotation, query.rows)
    except ValueError:  # only one name was carried
        return annotation
    learnt, kept = Spreader.prepare(query, result, layout)(annotation).annotation, annotation.carried >= 0
    own, carried = learnt.confidences, annotation.confidences
    # The learner cannot tell if all its hints are wrong. The model's confidence was tried on sections left out.
    confidence = (own * (trust * kept).astype(np.float32)[:, None] + 2 * carried) / 3
    return annotation.with_learnt(np.where(kept, learnt.learnt, annotation.learnt), confidence)


def _expression(opened: Opened, embedding: Embedding, rng: np.random.Generator) -> _Part:
    source = opened.source
    if source.ready is not None:
        if opened.sample.matrix.shape[1] < len(columns := np.arange(len(embedding.features))):
            raise ValueError(
                f"The reference was clustered on {len(columns)} columns of `{source.expression.place}`, so the query "
                "needs the same."
            )
    elif opened.values.linear != bool(len(embedding.shares)):
        theirs = "counts" if len(embedding.shares) else "values that are no counts"
        raise ValueError(
            f"The reference holds {theirs} and the query {opened.values.description}, which cannot be brought to one "
            "scale. Give both as counts."
        )
    else:
        columns = shared_genes(pd.Index(embedding.features), source)
        note(f"matched {np.count_nonzero(columns >= 0)} of the model's {len(columns)} genes by name")
    (embedding, seen), columns = embedding.of(columns >= 0), columns[columns >= 0]
    further = embedding.other_axes(sample := opened.sampled(columns), opened.sample.layout, N_FURTHER, rng)
    values = opened.map(columns, partial(embedding.transform, further=further), embedding.width + further.shape[1])
    if source.ready is not None:
        return _Part(values, seen)
    return _Part(values, seen, embedding.features, _trust(embedding, column_moments(embedding.read(sample)).mean))


def _trust(embedding: Embedding, mean: Array) -> float:
    """The shifts hide what differs in all spots, so that is judged here. Warns if it is too much."""
    alike = float(np.corrcoef(mean, embedding.mean)[0, 1]) if min(mean.std(), embedding.mean.std()) > 0 else 1.0
    note(f"the mean expression correlates with the reference's at {alike:.2f}")
    if alike >= ALIKE:
        return 1.0
    warnings.warn(
        f"The query does not resemble the reference: their mean expression correlates at only {alike:.2f}. Its names "
        "are guesses, and their confidence is lowered. Check that it is the same kind of tissue and assay.",
        stacklevel=6,
    )
    return 0.5


def _modality(modality: Modality | None, embedding: Embedding, n: int) -> _Part:
    if modality is None:
        return _Part(np.zeros((n, embedding.width), np.float32), np.zeros((embedding.width,) * 2))
    columns = modality.columns.astype(str).get_indexer(embedding.features)
    if (columns < 0).all() or (isinstance(modality.columns, pd.RangeIndex) and len(modality.columns) != len(columns)):
        raise ValueError(
            f"{modality.name!r} has {len(columns)} columns such as {list(embedding.features[:3])} in the reference, "
            f"and {len(modality.columns)} such as {list(modality.columns[:3])} in the query. Give both the same."
        )
    # A type that the query has no cell of is absent, where a protein that it did not measure is unknown.
    embedding, seen = embedding.of(kept := (columns >= 0) | (not modality.kind.measured))
    return _Part(modality_attributes(modality, embedding, columns[kept]), seen)
