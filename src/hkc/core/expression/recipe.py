"""The options that lead from expression to an embedding, and what they stand for by default."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from hkc._checks import MAX_PCS, check_choice, check_integer
from hkc.core import constants


@dataclass(frozen=True)
class Preset:
    """A set of defaults."""

    name: str | None = None
    kernel: str = "fitted"
    normalization: str = "auto"
    #: The first of these that the data allow is used.
    gene_selections: tuple[str, ...] = ("moran", "variance")
    n_top_genes: int = constants.N_GENES
    #: Genes seen in fewer spots are left out.
    min_spots: int = constants.MIN_SPOTS
    #: Whether genes and components are learnt from all spots, and not from a sample.
    all_spots: bool = False
    #: Whether the graph is each spot's six nearest, whatever the layout.
    directed: bool = False


# The paper does not state its filter. SPARK's test has little to go on in genes rarer than ours.
_PAPER = Preset(
    "paper", "spheres", "sctransform", ("spark", "sparkx"), 3000, min_spots=20, all_spots=True, directed=True
)
PRESETS = {preset.name: preset for preset in (Preset(), _PAPER)}


def preset_of(name: str | None) -> Preset:
    """The preset of that name."""
    check_choice("preset", name, PRESETS)
    return PRESETS[name]


@dataclass(frozen=True)
class Components:
    """The embedding that a kernel wants."""

    n_pcs: int
    #: Whether a second view, of genes on one scale, joins that of the genes as they are.
    second_view: bool
    #: The axes are those of the values after this many WL steps.
    smoothing: int
    #: Whether each component has unit variance. Otherwise they keep their proportions.
    whiten: bool


WHITENED = Components(15, second_view=False, smoothing=0, whiten=True)
VIEWS = Components(constants.N_COMPONENTS, second_view=True, smoothing=constants.AXIS_SMOOTHING, whiten=False)


@dataclass(frozen=True)
class Recipe:
    """See :func:`hkc.tl.hkc`. Embedding returns a copy with what ``"auto"`` and None stood for."""

    components: Components
    preset: Preset = PRESETS[None]
    n_pcs: int | None = None
    normalization: str = "auto"
    gene_selection: str = "auto"
    n_top_genes: int | None = None
    correct_sections: bool | str = True
    #: Whether genes and components are chosen by what varies within batches.
    within_batches: bool = False
    #: What the values were taken for.
    values: str | None = None

    def __post_init__(self) -> None:
        check_choice("normalization", self.normalization, ("auto", "log", "sctransform", "none"))
        check_choice("gene_selection", self.gene_selection, ("auto", "moran", "variance", "spark", "sparkx"))
        check_choice("correct_sections", self.correct_sections, (True, False, "always"))
        if self.n_pcs is not None:
            check_integer("n_pcs", self.n_pcs, 1, MAX_PCS)
        if self.n_top_genes is not None:
            check_integer("n_top_genes", self.n_top_genes, 1)

    def as_default(self) -> Recipe:
        """With the default's steps in place of the paper's, and all else that the user chose."""
        if self.components == VIEWS and self.preset.name is None:
            return self
        normalization = self.normalization if self.normalization in ("log", "none") else "auto"
        return Recipe(VIEWS, normalization=normalization, correct_sections=self.correct_sections, n_pcs=self.n_pcs)

    @property
    def params(self) -> dict[str, Any]:
        """What is stored."""
        names = "n_pcs", "normalization", "gene_selection", "n_top_genes", "correct_sections", "values"
        return {name: value for name in names if (value := getattr(self, name)) != "auto"} | {
            "preset": self.preset.name
        }
