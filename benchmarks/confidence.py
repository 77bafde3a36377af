"""Fit the weights of the confidence by maximum likelihood, and score them with each study left out."""

from typing import NamedTuple

import harness
import numpy as np
import pandas as pd
from scenarios import scenarios
from scipy.optimize import minimize
from sklearn.metrics import roc_auc_score

from hkc.core.compute.parallel import threads
from hkc.core.propagation.confidence import WEIGHTS, Predictors, Weights, class_odds, class_probabilities

SPOTS = 250


class Sample(NamedTuple):
    """Some scored landmarks of a scenario."""

    study: str
    kind: str
    predictors: Predictors
    shares: np.ndarray
    truth: np.ndarray

    def probabilities(self, weights):
        return class_probabilities(class_odds(*self.predictors.support(weights), self.shares, weights))

    def outcome(self, weights):
        labels = self.shares.argmax(axis=1)
        return self.probabilities(weights)[np.arange(len(labels)), labels], labels == self.truth


def sample(scenario):
    fit = scenario.propagator.fit(scenario.evidence)
    truth = scenario.truth[scenario.propagator.landmarks.subgraph.nodes]
    rows = np.random.default_rng(0).permutation(np.flatnonzero(truth >= 0))[:SPOTS]
    *others, of_marks = fit.predictors
    of_marks = [np.broadcast_to(own, fit.shares.shape)[rows].astype(float) for own in of_marks]
    predictors = Predictors(*(own[rows].astype(float) for own in others), of_marks)
    return Sample(scenario.study, scenario.kind, predictors, fit.shares[rows].astype(float), truth[rows])


def unpacked(vector):
    return Weights(tuple(vector[:2]), tuple(vector[2:4]), vector[4], tuple(vector[5:]))


def fit(samples, start):
    """The likelihood is that of each label being right or wrong. Each kind counts alike, and each study within it."""
    table = pd.DataFrame([own[:2] for own in samples], columns=["study", "kind"])
    weights = 1 / table.groupby(["kind", "study"])["kind"].transform("size")
    weights /= table.groupby("kind")["study"].transform("nunique") * table["kind"].nunique()

    def loss(vector):
        outcomes = (own.outcome(unpacked(vector)) for own in samples)
        losses = [-np.log(np.where(right, sure, 1 - sure).clip(1e-6)).mean() for sure, right in outcomes]
        return weights @ losses + 1e-4 * (vector[5:] ** 2).sum()

    bounds = [(0, None)] * 5 + [(None, None)] * (len(start) - 5)
    return minimize(loss, start, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-5}).x


def outcomes(samples, vector):
    for own in samples:
        sure, right = own.outcome(unpacked(vector))
        yield pd.DataFrame({"study": own.study, "Evidence": own.kind, "Confidence": sure, "Right": right})


def publish(table):
    by_study = table.groupby(["Evidence", "study"], sort=False)[["Confidence", "Right"]].mean()
    summary = by_study.groupby("Evidence", sort=False).mean()
    excess = (by_study["Confidence"] - by_study["Right"]).groupby("Evidence", sort=False)
    summary["Most too high"], summary["Most too low"] = excess.max().clip(0), (-excess.min()).clip(0)
    summary["AUC"] = pd.Series(
        {kind: roc_auc_score(own["Right"], own["Confidence"]) for kind, own in table.groupby("Evidence")}
    )
    harness.publish("confidence", summary.assign(Studies=excess.size().astype(object)))
    bins = pd.cut(table["Confidence"], [0, 0.2, 0.4, 0.6, 0.8, 0.9, 1], include_lowest=True)
    curve = table.groupby(bins, observed=True)[["Confidence", "Right"]].mean()
    harness.publish("calibration", curve.set_axis([f"Up to {own.right:g}" for own in curve.index]).T)
    print(by_study.query("study in ['her2', 'dlpfc', 'heart']").unstack().round(2).to_string())


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--quick", action="store_true", help="only fit, and leave no study out")
    args = parser.parse_args()
    with threads(-1):
        samples = [sample(own) for own in scenarios(args.folders, range(args.seeds))]
    best = fit(samples, np.hstack(WEIGHTS))
    print("For confidence.py:", unpacked(best.round(2).tolist()))
    tables = []
    for study in dict.fromkeys(own.study for own in samples):
        vector = best if args.quick else fit([own for own in samples if own.study != study], best)
        tables += outcomes([own for own in samples if own.study == study], vector)
    publish(pd.concat(tables, ignore_index=True))


if __name__ == "__main__":
    main()
