"""Relative copy number, as the moving average of log fold changes along the chromosomes (Patel et al. 2014)."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.malignancy.genome import Genome

#: Genes to each side in the moving average.
HALF_WIDTH = 50
#: A log₂ fold change is clipped here. A larger one is a marker gene, and no dosage effect.
CLIP = 2
#: The variance of a gene's natural log fold change that more counts do not reduce.
BIOLOGICAL_VARIANCE = 0.1
#: Genes nearer than this in rank may share their regulation.
MIN_LAG = 5
#: Shuffles of the genes' order, from which the null's mean and standard deviation are taken.
N_SHUFFLES = 100


class FoldChanges(NamedTuple):
    """Each gene's log₂ fold change between two sets of spots, less what its covariates explain, and its precision."""

    genome: Genome
    values: Array
    weights: Array

    @classmethod
    def of(cls, genome: Genome, counts: Array, reference: Array) -> FoldChanges:
        """From the summed counts of all columns."""
        both = np.array([counts[genome.columns], reference[genome.columns]])
        shares = (both.sum(axis=1, keepdims=True) + 1) / (both.sum() + 2)
        # Pseudocounts and weights go by the expected counts, so that neither favours one side.
        logs = np.log2(both / shares + 1)
        weights = 1 / ((1 / (shares * both.sum(axis=0) + 1e-9)).sum(axis=0) + BIOLOGICAL_VARIANCE)
        values = logs[0] - logs[1]
        values = (values - np.average(values, weights=weights)).clip(-CLIP, CLIP)
        roots = np.sqrt(weights)
        slopes = np.linalg.lstsq(genome.covariates * roots[:, None], values * roots)[0]
        return cls(genome, values - genome.covariates @ slopes, weights)

    def profile(self, *, without_self: bool = False) -> Array:
        """The weighted moving average."""
        sums, weights = (
            self.genome.window_sums(own, HALF_WIDTH) - without_self * own
            for own in (self.values * self.weights, self.weights)
        )
        return sums / weights.clip(1e-9)

    def denoised_profile(self) -> Array:
        """The profile times the share of its variance that is signal, by the covariance of nearby genes."""
        profile = self.profile()
        signal = self.autocorrelation() * np.average(self.values**2, weights=self.weights)
        return profile * np.clip(signal / max(np.average(profile**2, weights=self.weights), 1e-12), 0, 1)

    def _lagged(self, values: Array) -> Array:
        return self.genome.window_sums(values, HALF_WIDTH) - self.genome.window_sums(values, MIN_LAG - 1)

    def autocorrelation(self) -> float:
        """Between genes `MIN_LAG` to `HALF_WIDTH` places apart: the variance's share along the genome."""
        weighted = self.values * self.weights
        covariance = weighted @ self._lagged(weighted) / (self.weights @ self._lagged(self.weights))
        return float(covariance / max(np.average(self.values**2, weights=self.weights), 1e-12))


def clonal_difference(genome: Genome, left: Array, right: Array, reference: Array) -> tuple[float, float]:
    """How two parts of a cancer differ along the genome: the autocorrelation, and its z-score among shuffled genes.

    The arguments are summed counts. A part with more stroma has a weaker copy of the same profile, so the profile that
    both share is regressed out first.
    """
    shared = FoldChanges.of(genome, left + right, reference).profile(without_self=True)
    changes = FoldChanges.of(genome._replace(covariates=np.c_[genome.covariates, shared]), left, right)
    rng, null = np.random.default_rng(0), []
    for _ in range(N_SHUFFLES):
        order = rng.permutation(len(changes.values))
        null.append(FoldChanges(genome, changes.values[order], changes.weights[order]).autocorrelation())
    observed = changes.autocorrelation()
    return observed, float((observed - np.mean(null)) / max(np.std(null), 1e-12))
