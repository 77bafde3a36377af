"""The one path from evidence to labels: regress it, fit an LDA to the result, and apply that to every spot."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hkc.core.constants import FLOOR
from hkc.core.kernels.fitted import fitted_levels, reach
from hkc.core.kernels.lda import LDA, WLClassifier, classify_groups, side_by_side
from hkc.core.kernels.scaling import Scaler
from hkc.core.propagation import constants
from hkc.core.propagation.confidence import WEIGHTS, Predictors, class_odds, class_probabilities, confidence_by_level
from hkc.core.propagation.landmarks import Landmarks
from hkc.core.propagation.regression import Belief
from hkc.core.space.graph import members
from hkc.core.space.tiling import label_spots, make_tiling
from hkc.core.space.wl import smooth

if TYPE_CHECKING:
    from hkc._types import Array
    from hkc.core.propagation.evidence import Evidence, LandmarkEvidence
    from hkc.core.space.graph import Graph, Layout, Points
    from hkc.core.space.tiles import Tile
    from hkc.core.space.tiling import Tiling


class Propagated(NamedTuple):
    """Each spot's class or -1, and the probability that it is right as (spot, level), the finest level last."""

    labels: Array
    confidence: Array
    #: The mask of the spots whose label is a guess, since they resemble no mark and have no weak label.
    guessed: Array


class LandmarkFit(NamedTuple):
    """What is learnt at the landmarks. Arrays are (landmark, class)."""

    #: For each section that has evidence, its LDA.
    classifiers: dict[int, WLClassifier]
    #: The log prior from the regression; -inf for a class that the section has no evidence of.
    log_prior: Array
    #: What the LDA gets wrong at the marks, regressed on the landmarks around them, so that a correction sticks.
    correction: Array
    #: The posterior with that correction.
    shares: Array
    predictors: Predictors
    #: For each landmark, whether any mark resembles it.
    resembles_mark: Array
    #: As (class, class): how the regression divides each class's marks among the classes.
    confusion: Array


@dataclass(frozen=True)
class Propagator:
    """The costly part of label propagation, which no stroke changes."""

    scaler: Scaler
    tiling: Tiling
    landmarks: Landmarks

    @classmethod
    def prepare(cls, points: Points, layout: Layout, leaves: Array, n_hops: int, seed: int) -> Propagator:
        """`leaves` are those of the whole tree."""
        rng = np.random.default_rng([seed, 3])
        scaler = Scaler.fit(points.of(points.graph.sample(constants.MAX_LANDMARKS, rng)), n_hops)
        tiling = make_tiling(points.values, points.graph, reach(scaler.n_hops))
        return cls(scaler, tiling, Landmarks.choose(tiling, layout, scaler, leaves, rng))

    def __call__(self, evidence: Evidence) -> Propagated:
        """A label for each spot."""
        fit, owner = self.fit(evidence), self.landmarks.owner
        support = fit.predictors.support(WEIGHTS)
        fields = np.stack(np.broadcast_arrays(np.exp(fit.log_prior), fit.correction, *support), axis=1)
        labeller = _Labeller(
            self.scaler,
            fit.classifiers,
            self.landmarks.sections,
            fields.astype(np.float32),
            fit.confusion,
            *evidence[-2:],
        )
        labels, confidence = label_spots(self.tiling, labeller, owner, evidence.marks, label="propagating labels")
        unfamiliar = ~fit.resembles_mark[owner] & (evidence.marks < 0) & (evidence.weak_labels < 0)
        no_evidence = np.isinf(fit.log_prior.max(axis=1))[owner]
        unlabelled = no_evidence | (unfamiliar & evidence.unmatched)
        labels[unlabelled], confidence[unlabelled] = -1, 0
        return Propagated(labels, confidence, unfamiliar & ~unlabelled)

    def fit(self, evidence: Evidence) -> LandmarkFit:
        """Each class is fitted to its own tissue, which moves a border off the midline between two strokes."""
        landmarks, known = self.landmarks, evidence.at(self.landmarks.owner)
        subgraph, belief = landmarks.subgraph, Belief.fit(landmarks, known)
        # A mark's class may occur in any section, and a weak label only in its own.
        sections = members(landmarks.sections)
        possible = np.array([known.weak[rows].any(axis=0) for rows in sections])
        possible |= known.allowed[known.has_mark].any(axis=0)
        relative = np.where(possible[landmarks.sections], belief.values - belief.values.max(axis=1)[:, None], -np.inf)
        log_prior = constants.PRIOR * relative
        marks_alone = np.array([known.has_mark[rows].any() and not known.weak[rows].any() for rows in sections])
        first_prior = np.where(marks_alone, constants.FIRST_PRIOR, constants.PRIOR).astype(np.float32)
        shares = _normalised(np.exp(first_prior[landmarks.sections, None] * relative))
        for _ in range(constants.ROUNDS):
            classifiers = self._fit_sections(known.obeyed(shares), known, possible)
            probabilities = np.zeros_like(shares)
            for section, classifier in classifiers.items():
                rows = sections[section]
                probabilities[rows] = classifier({h: level[rows] for h, level in subgraph.levels.items()})
            shares = _posterior(probabilities, subgraph.graph, np.exp(log_prior), self.scaler.n_hops)
        correction = belief.from_marks((known.obeyed(shares) - shares) * known.has_mark[:, None])
        predictors = Predictors.of(landmarks, known, shares, belief.from_marks(known.has_mark[:, None] * 1.0))
        resembles_mark = belief.likeness.max(axis=1) >= constants.RESEMBLING
        confusion = belief.confusion(known.marked)
        return LandmarkFit(
            classifiers, log_prior, correction, shares + correction, predictors, resembles_mark, confusion
        )

    def _fit_sections(self, shares: Array, known: LandmarkEvidence, possible: Array) -> dict[int, WLClassifier]:
        """Sections share a covariance. Each has its own means, drawn towards the study's where it has few spots."""
        views, classifiers = self.scaler.views, {}
        points = [side_by_side(self.landmarks.subgraph.levels, view) for view in views]
        study = [LDA.fit(own, shares) for own in points]
        for section, rows in enumerate(members(self.landmarks.sections)):
            if not len(rows) or not possible[section].any():
                continue
            sizes = shares[rows].sum(axis=0)[:, None]
            # Only unmarked tissue tells how common a class is, or an outline would swamp the strokes.
            priors = np.sqrt(1 + ~known.has_mark[rows] @ shares[rows])
            discriminants = []
            for own, lda in zip(points, study, strict=True):
                means = (shares[rows].T @ own[rows] + constants.STUDY_WEIGHT * lda.means) / (
                    sizes + constants.STUDY_WEIGHT
                )
                local = replace(lda, means=means, sizes=lda.sizes * possible[section])
                discriminants.append(local.discriminants(constants.SHRINKAGE, priors))
            classifiers[section] = WLClassifier(views, discriminants)
        return classifiers


def _normalised(weights: Array) -> Array:
    return weights / weights.sum(axis=1, keepdims=True).clip(1e-30)


def local_shares(shares: Array, graph: Graph, n_hops: int) -> Array:
    """The classes' shares around each spot. The confidence goes by these, since most errors lie at borders."""
    return smooth(shares.clip(0, 1).astype(np.float32), graph, min(n_hops, constants.SMOOTHING))


def _posterior(probabilities: Array, graph: Graph, prior: Array, n_hops: int) -> Array:
    return _normalised((smooth(probabilities, graph, min(n_hops, constants.SMOOTHING)) + np.float32(FLOOR)) * prior)


@dataclass(frozen=True)
class _Labeller:
    """Applies what was learnt at the landmarks to one tile."""

    scaler: Scaler
    classifiers: dict[int, WLClassifier]
    #: Each landmark's section.
    sections: Array
    #: As (landmark, field, class): the prior, the correction, and the support by weak labels and by marks.
    fields: Array
    confusion: Array
    stands_for: Array
    kin: Array

    def __call__(self, tile: Tile, values: Any, owner: Array, marks: Array) -> tuple[Array, Array]:
        n, n_hops, fields = len(tile.own), self.scaler.n_hops, self.fields[owner]
        if len(self.fields) < n:  # hides the edges of the blobs
            fields = smooth(fields, tile.graph, constants.SMOOTHING, overwrite=True)
        prior, correction, weak, of_marks = fields.transpose(1, 0, 2)
        probabilities = classify_groups(
            self.classifiers, self.sections[owner], self.scaler(values), tile.graph, fitted_levels(n_hops)
        )
        shares = _posterior(probabilities, tile.graph, prior, n_hops) + correction
        allowed = self.stands_for[marks[:n]]
        labels = np.where(allowed, shares[:n], -np.inf).argmax(axis=1)
        odds = class_odds(
            weak[:n], of_marks[:n], local_shares(shares, tile.graph, n_hops)[:n] @ self.confusion, WEIGHTS
        )
        # A mark rules out the other classes, and that the tissue is none of them.
        probabilities = class_probabilities(odds * allowed, none=marks[:n] < 0)
        return labels, confidence_by_level(labels, probabilities, self.kin)
