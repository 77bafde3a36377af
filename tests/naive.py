"""The method written straight from its definitions, with dense matrices and loops."""

from itertools import combinations

import numpy as np


def wl(attributes, adjacency, hops):
    levels = [attributes]
    for _ in range(hops):
        last, new = levels[-1], levels[-1].copy()
        for v, weights in enumerate(adjacency):
            if weights.any():
                new[v] = (last[v] + weights @ last / weights.sum()) / 2
        levels.append(new)
    return np.hstack(levels)


def feature_map(points, centres, spheres):
    t, psi, _ = centres.shape
    phi = np.zeros((len(points), t, psi))
    for j, sample in enumerate(centres):
        radii = [min(np.linalg.norm(c - other) for other in sample if (other != c).any()) for c in sample]
        for i, x in enumerate(points):
            distances = np.linalg.norm(sample - x, axis=1)
            nearest = distances.argmin()
            phi[i, j, nearest] = not spheres or distances[nearest] <= radii[nearest]
    return phi.reshape(len(points), -1) / np.sqrt(t)


def k_pskc(kappa, k, tau, rho):
    remaining, cores = list(range(len(kappa))), []
    while len(remaining) > 1 and len(cores) < k:
        p = max(remaining, key=lambda x: kappa[x, remaining].mean())
        q = max((x for x in remaining if x != p), key=lambda x: kappa[x, p])
        gamma, core = (1 - rho) * kappa[q, p], [p, q]
        if gamma <= tau:
            break
        while gamma > tau:
            core = [x for x in remaining if kappa[x, core].mean() > gamma] or core
            gamma *= 1 - rho
        cores.append(sorted(core))
        remaining = [x for x in remaining if x not in core]
    return cores


def divisive(kappa, cores):
    """The set of splits, each a set of two sets of core numbers."""

    def between(a, b):
        return kappa[np.ix_(cores[a], cores[b])].mean()

    def divide(node):
        if len(node) == 1:
            return set()
        a, b, *others = sorted(node, key=lambda c: -len(cores[c]))
        left = frozenset([a, *(c for c in others if between(c, a) >= between(c, b))])
        return {frozenset([left, node - left])} | divide(left) | divide(node - left)

    return divide(frozenset(range(len(cores))))


def assign(kappa, cores, refine):
    def nearest(sets):
        return np.column_stack([kappa[:, members].mean(axis=1) for members in sets]).argmax(axis=1)

    labels = nearest(cores)
    for _ in range(100 * refine):
        old, labels = labels, nearest([labels == c for c in range(len(cores))])
        if (old != labels).sum() < max(1, len(labels) // 100):
            break
    return labels


def tsc(kappa, labels):
    return sum(kappa[x, labels == labels[x]].mean() for x in range(len(labels)))


def purity(linkage, leaves, truth, classes):
    under = [{leaf} for leaf in range(len(linkage) + 1)]
    for a, b in linkage[:, :2].astype(int):
        under.append(under[a] | under[b])
    shares = []
    for x, y in combinations(range(len(leaves)), 2):
        if truth[x] == truth[y] and truth[x] in classes:
            ancestor = next(node for node in under if {leaves[x], leaves[y]} <= node)
            shares.append((truth[np.isin(leaves, list(ancestor))] == truth[x]).mean())
    return np.mean(shares)
