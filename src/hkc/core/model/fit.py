"""Choose between the two ways to fit."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from hkc.core.clustering.cores import SELF_COUNTING
from hkc.core.model.all_levels import fit_all_levels
from hkc.core.model.one_level import fit_one_level
from hkc.core.options import Options, Request, resolve_options
from hkc.core.space.graph import Graph, Points

if TYPE_CHECKING:
    from hkc.core.model.base import Model


def fit_model(points: Points, options: Options) -> Model:
    """Cluster `points`."""
    if options.n_hops == 0:
        points = replace(points, graph=Graph.empty(len(points.graph)))
    if options.all_levels:
        return fit_all_levels(points, options)
    if options.n_clusters is not None or (options.core_method in SELF_COUNTING and options.psi is not None):
        return fit_one_level(points, options)
    # The default's tree supplies the number of regions, or the size of the partitions.
    request = Request(n_hops="auto" if options.n_hops is None else options.n_hops, random_state=options.random_state)
    counted = fit_all_levels(points, resolve_options(request, len(points.graph)))
    k = counted.level.tree.n_leaves
    options = replace(
        options, n_clusters=None if options.core_method in SELF_COUNTING else k, psi=options.psi or max(k, 2)
    )
    return replace(fit_one_level(points, options), evidence=counted.evidence)
