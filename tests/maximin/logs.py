"""Logs of the simulated designs, as the learners take them."""

from typing import NamedTuple

import numpy as np

import kcmc_jax as kcmc

CONFOUNDED = kcmc.datasets.ConfoundedDesign()
ROWS = 1000


class Logs(NamedTuple):
    x: np.ndarray
    action: np.ndarray
    outcome: np.ndarray
    p: np.ndarray

    def problem(self, features=None, follow=True, in_use=None):
        """Each arm's constant and features (by default x), over p unless the basis is to follow."""
        features = self.x if features is None else features
        factor = self.p if follow else np.ones_like(self.p)
        basis = kcmc.build_basis(features, self.action, self.p, factor)
        return kcmc.Problem(self.outcome, self.p, self.p if in_use is None else in_use, basis)

    def target_fn(self):
        return kcmc.LogisticPolicy(self.x.shape[1]).target_fn(self.x, self.action)


def draw(seed, design=CONFOUNDED, n=ROWS):
    table = design.sample(n, seed)
    x = np.column_stack([table[name] for name in design.covariates])
    return Logs(x, table["treatment"], table["outcome"], table["logging_prob"])
