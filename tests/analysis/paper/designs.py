"""Studies with poor overlap, a survey's design, imputations or dropout, and their sharp bounds.

The noise is normal. So under `Tan` an average effect's bounds lie `reach` times its spread from the
effect, in any population, and each further unseen group adds its share of that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit
from scipy.stats import norm

import kcmc_jax as kcmc

COVARIATES = ["x1", "x2"]
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(80)
X1, X2 = (axis.ravel() for axis in np.meshgrid(_NODES, _NODES))
MASS = np.outer(_MASSES, _MASSES).ravel()


class Case(NamedTuple):
    data: Any
    options: dict
    truth: Callable  # from the report to the effect, and the spread that `reach` multiplies

    def analyze(self, **options):
        options = {"progress": False} | self.options | options
        return kcmc.analyze(self.data, "y", "t", COVARIATES, **options)

    def sharp(self, report):
        effect, spread = self.truth(report)
        return effect - spread * reach(report.levels), effect + spread * reach(report.levels)


def reach(gamma):
    return (gamma - 1 / gamma) * norm.pdf(norm.ppf(1 / (1 + gamma)))


def effect_at(x1, x2):
    return 1 + x1 + x2**2 / 4


def steep_propensity(x1, x2):
    """Three rows in ten have a chance below 0.02 or above 0.98."""
    return expit(3 * x1 - 1.5 * x2 - 2)


def mild_propensity(x1, x2):
    return expit(0.7 * x1 - 0.3 * x2)


def table_of(seed, n, propensity):
    rng = np.random.default_rng(seed)
    x1, x2, noise = rng.normal(size=(3, n))
    t = 1 * (rng.random(n) < propensity(x1, x2))
    return {"x1": x1, "x2": x2, "t": t, "y": t * effect_at(x1, x2) + x1 + x2 / 2 + noise}


def overlap_weights(seed, n=2000):
    e = steep_propensity(X1, X2)
    effect = np.average(effect_at(X1, X2), weights=MASS * e * (1 - e))
    return Case(table_of(seed, n, steep_propensity), {"policy": kcmc.ATO()}, lambda _: (effect, 1))


def trimming(seed, n=2000):
    """The truth is that of the rows which the fitted propensity keeps."""
    table = table_of(seed, n, steep_propensity)

    def truth(report):
        kept = report.propensity.min(axis=1) >= 0.1
        return effect_at(table["x1"], table["x2"])[kept].mean(), 1

    return Case(table, {"trim": 0.1}, truth)


def survey(seed, strata=20, clusters=4, size=25):
    """Strata differ in x1 and in their weights. A cluster has its own level under each arm."""
    rng = np.random.default_rng(seed)
    n = strata * clusters * size
    cluster = np.arange(n) // size
    stratum = cluster // clusters
    centers = np.linspace(-1.5, 1.5, strata)
    weights = 1 + np.arange(strata) % 3
    x1 = centers[stratum] + 0.5 * rng.normal(size=n)
    x2 = rng.normal(size=n)
    t = 1 * (rng.random(n) < mild_propensity(x1, x2))
    noise = 0.3 * rng.normal(size=(strata * clusters, 2))[cluster, t] + rng.normal(size=n)
    table = {"x1": x1, "x2": x2, "t": t, "y": t * effect_at(x1, x2) + x1 + x2 / 2 + noise}
    table |= {"stratum": stratum, "psu": cluster % clusters, "weight": weights[stratum]}
    options = {"strata": "stratum", "cluster": ["stratum", "psu"], "sample_weight": "weight"}
    effect = 1.25 + np.average(centers, weights=weights)
    return Case(table, options, lambda _: (effect, np.hypot(1, 0.3)))


def paired_survey(seed):
    """Two clusters in each stratum, as most national surveys have."""
    return survey(seed, strata=20, clusters=2, size=50)


def imputations(seed, n=2000, count=5):
    """The confounder x2 is missing at random on 40% of the rows, and is normal given the rest."""
    rng = np.random.default_rng(seed)
    x1 = rng.normal(size=n)
    t = 1 * (rng.random(n) < expit(0.5 * x1))
    x2 = 0.8 * t + 0.3 * x1 + rng.normal(size=n)
    y = t + x1 + 1.5 * x2 + rng.normal(size=n)
    gaps = rng.random(n) < expit(0.3 * y - 0.8)
    known = np.column_stack([np.ones(n), x1, t, y])
    slopes, (squares,), *_ = np.linalg.lstsq(known[~gaps], x2[~gaps])
    tables = []
    for _ in range(count):
        variance = squares / rng.chisquare((~gaps).sum() - len(slopes))
        covariance = variance * np.linalg.inv(known[~gaps].T @ known[~gaps])
        drawn = known @ rng.multivariate_normal(slopes, covariance)
        drawn += np.sqrt(variance) * rng.normal(size=n)
        tables.append({"x1": x1, "x2": np.where(gaps, drawn, x2), "t": t, "y": y})
    return Case(tables, {}, lambda _: (1.0, 1))


def response(x1, x2, t):
    return expit(1.2 - 0.7 * x1 + 0.4 * x2 - 0.4 * t)


def dropout(seed, n=2000, among=1):
    """The effect among one arm, of which the unseen share adds to the bounds' width."""
    table = table_of(seed, n, mild_propensity)
    stays = response(table["x1"], table["x2"], table["t"])
    table["y"][np.random.default_rng([seed, 1]).random(n) > stays] = np.nan
    e = mild_propensity(X1, X2)
    own = MASS * (e if among else 1 - e)
    effect = np.average(effect_at(X1, X2), weights=own)
    unseen = 1 - np.average(response(X1, X2, among), weights=own)
    options = {"policy": kcmc.ATT() if among else kcmc.ATC(), "keep_missing": True}
    return Case(table, options, lambda _: (effect, 1 + unseen))


DESIGNS = {
    "ATO under poor overlap": overlap_weights,
    "trim=0.1 under poor overlap": trimming,
    "20 strata of 4 clusters": survey,
    "20 strata of 2 clusters": paired_survey,
    "5 proper imputations": imputations,
    "ATT with dropout": dropout,
}


class Cells:
    """People collapsed to 96 rows by two coarse covariates, the arm and a 0/1 outcome.

    The cells' chances and risks are drawn at random, so that no smooth fit is right.
    """

    def __init__(self, people, seed=0):
        rng = np.random.default_rng(seed)
        share = rng.dirichlet(np.full(24, 5.0))
        e = rng.uniform(0.15, 0.85, 24)
        risk = rng.uniform(0.1, 0.9, (24, 2))
        by_arm = share[:, None] * np.column_stack([1 - e, e])
        chances = by_arm[..., None] * np.stack([1 - risk, risk], axis=-1)
        self.counts = rng.multinomial(people, chances.ravel()).reshape(24, 2, 2)
        cell, t, y = np.indices(self.counts.shape).reshape(3, -1)
        self.table = {"x1": cell // 4, "x2": np.array(list("abcd"))[cell % 4], "t": t, "y": y}
        self.table["n"] = self.counts.ravel()
        self.share = self.counts.sum(axis=(1, 2)) / people
        self.chance = self.counts.sum(axis=2) / self.counts.sum(axis=(1, 2))[:, None]
        self.risk = self.counts[..., 1] / self.counts.sum(axis=2)

    def analyze(self, **options):
        options = {"model": kcmc.Tan(2), "progress": False, "counts": "n"} | options
        return kcmc.analyze(self.table, "y", "t", COVARIATES, **options)

    def stratified(self):
        """The estimate that takes each cell apart, and its standard error."""
        effects = self.risk[:, 1] - self.risk[:, 0]
        estimate = self.share @ effects
        noise = np.sum(self.risk * (1 - self.risk) / self.chance, axis=1)
        return estimate, np.sqrt(
            self.share @ (noise + (effects - estimate) ** 2) / self.counts.sum()
        )

    def sharp(self, gamma):
        low, high = (
            self.share @ (self.chance * self.risk + (1 - self.chance) * worst)
            for worst in worst_risks(self.risk, gamma)
        )
        return np.array([low[1] - high[0], high[1] - low[0]])


def worst_risks(risk, gamma):
    """The least and the greatest risk within a likelihood ratio of `gamma`."""
    least = np.maximum(risk / gamma, 1 - gamma * (1 - risk))
    return least, np.minimum(gamma * risk, 1 - (1 - risk) / gamma)


def lalonde():
    """The treated of the National Supported Work experiment, with controls from the CPS."""
    import pandas as pd
    from causaldata import cps_mixtape, nsw_mixtape

    treated = nsw_mixtape.load_pandas().data.query("treat == 1")
    table = pd.concat([treated, cps_mixtape.load_pandas().data], ignore_index=True)
    return table, ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]
