"""The options that lead from an AnnData to node attributes and a graph."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

from .._checks import MAX_PCS, check_choice, check_integer

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence


@dataclass
class Recipe:
    """See :func:`hkc.tl.hkc`. Preparing the data replaces ``"auto"`` and None by what was done."""

    layer: str | None = None
    use_rep: str | None = None
    n_pcs: int | None = None
    normalization: str = "auto"
    gene_selection: str = "auto"
    n_top_genes: int | None = None
    spatial_key: str | Sequence[str] = "spatial"
    connectivity_key: str | None = None
    library_key: str | None = None
    correct_sections: bool = True
    preset: str | None = None
    kernel: str = "fitted"

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> Recipe:
        """Pick the fields out of a function's arguments or a stored result's parameters."""
        return cls(**{field.name: params[field.name] for field in fields(cls) if field.name in params})

    def __post_init__(self) -> None:
        check_choice("preset", self.preset, (None, "paper"))
        check_choice("normalization", self.normalization, ("auto", "log", "sctransform", "none"))
        check_choice("gene_selection", self.gene_selection, ("auto", "moran", "variance", "spark", "sparkx"))
        check_choice("correct_sections", self.correct_sections, (True, False))
        if self.n_pcs is not None:
            self.n_pcs = check_integer("n_pcs", self.n_pcs, 1, MAX_PCS)
        if self.n_top_genes is not None:
            self.n_top_genes = check_integer("n_top_genes", self.n_top_genes, 1)
        if not isinstance(self.spatial_key, str):
            self.spatial_key = list(self.spatial_key)
        if self.use_rep is not None and (self.n_top_genes or {self.normalization, self.gene_selection} != {"auto"}):
            raise ValueError("`use_rep` skips normalising and choosing genes. Drop it, or the options for those steps.")

    @property
    def fitted(self) -> bool:
        """Whether the attributes are for fitted partitions, which take two views and the depth."""
        return self.kernel == "fitted"
