"""The mechanism at each unit's possible outcomes, laid out for a graded design."""

import numpy as np

from bayes_mnar.compiled import Floats, Integers
from bayes_mnar.design.moments import node_weights
from bayes_mnar.model.terms import Units
from bayes_mnar.sources.draws import Draws


class NodeTable:
    """The mechanism of some units, with a row for each pair of a draw and a quadrature node.

    `odds` and `mass` are those of being missing and answering, were the unit contacted.
    """

    def __init__(self, draws: Draws, units: Units, weights: Floats, answering: Floats) -> None:
        self.draws, self.units, self.answering = draws, units, answering
        owners, odds, mass, signals = [], [], [], []
        # One draw at a time, so that each has only the nodes that it needs.
        for d in range(len(draws)):
            for _, nodes in draws.take(slice(d, d + 1)).nodes(units, rough=len(draws) > 1):
                eta = np.clip(nodes.eta[0], -40, 25)
                owners.append(np.full(len(eta), d))
                odds.append(np.exp(eta))
                mass.append(node_weights(nodes)[0] * odds[-1] / (1 + odds[-1]))
                signals.append(nodes.signal[0])
        self.owner: Integers = np.concatenate(owners)
        self.odds, self.mass, self.signal = np.vstack(odds), np.vstack(mass), np.vstack(signals)
        self.missing: Floats = weights[self.owner] @ self.mass
        """Pr(M = 1 | x), averaged over the draws."""
        self.odds *= answering
        self.mass *= answering
