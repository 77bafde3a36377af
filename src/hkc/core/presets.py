"""What options stand for when they are left at their defaults."""

from __future__ import annotations

from dataclasses import dataclass

from hkc._checks import check_choice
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
