"""Awkward but ordinary studies with known sharp bounds. bench/awkward.py runs 2,000 of them.

A seed draws the traits of a study, and then its table. Nothing is hidden: the treatment and the
outcome depend on each covariate as it was recorded, gaps and rounding included. Rows of a cluster
share part of a normal score, which leaves each row's own distribution as it is. So the sharp bounds
are means over the covariates of a closed form.
"""

import traceback
import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import stats
from scipy.special import expit, ndtr, softmax

import kcmc_jax as kcmc


def _count(index, z):
    counts = np.arange(80)[:, None]
    return (stats.poisson.cdf(counts, np.exp(np.minimum(index / 2, 3)).ravel()) < ndtr(z)).sum(0)


def _spending(index, z):
    buys = stats.norm.ppf(expit(1.5 - index / 2))
    return np.where(z > buys, np.exp(index / 4 + 1.2 * (z - buys)), 0.0)


# Each outcome as a function of a linear index and a standard normal score, in which it increases.
OUTCOMES = {
    "normal": lambda index, z: index + z,
    "ordinal": lambda index, z: np.clip(np.round(3 + index / 2 + z), 1, 5),
    "count": _count,
    "binary": lambda index, z: 1.0 * (ndtr(-z) < expit(index - 0.5)),
    "skewed": lambda index, z: np.exp(index / 4 + z / 2),
    "rare_event": lambda index, z: 1.0 * (ndtr(-z) < expit(index / 2 - 4)),
    "student": lambda index, z: index - np.sign(z) * stats.t.ppf(ndtr(-np.abs(z)), 3),
    "log_normal": lambda index, z: np.exp(index / 4 + z),
    "wild": lambda index, z: np.exp(index / 4 + 2 * z),
    "spending": _spending,
}
CLEAN_OUTCOMES = ["normal", "ordinal", "count", "binary", "skewed"]
COVARIATES = ["x", "z", "amount", "flag", "kind"]
_INDEX = np.linspace(-12, 12, 193)
_DRAWS = 100_000


@cache
def _tail_means(outcome, gamma):
    """On a grid of the index: the mean, and those of the lowest and highest share 1/(1 + Γ)."""
    z = np.linspace(-8, 9, 6801)
    mass = stats.norm.pdf(z) / stats.norm.pdf(z).sum()
    share = 1 / (1 + gamma)
    lowest = np.clip(share - np.cumsum(mass) + mass, 0, mass) / share
    highest = np.clip(np.cumsum(mass) - 1 + share, 0, mass) / share
    values = [OUTCOMES[outcome](np.array([index]), z) for index in _INDEX]
    return np.array([mass, lowest, highest]) @ np.transpose(values)


@dataclass(frozen=True)
class Study:
    """The defaults are a clean study."""

    rows: int = 2000
    outcome: str = "normal"
    arms: int = 2
    slope: float = 0.7  # of the log odds of treatment in x
    rare_arm: bool = False
    barred: str = ""  # who never takes arm 1: "flag", or "tail" of x
    curved: bool = False
    ties: bool = False
    kinds: int = 3
    gaps: str = ""
    cluster_rows: int = 1
    by_cluster: bool = False  # whether a cluster tends to be treated whole
    weight_spread: float = 0.0
    subgroup: str = ""
    estimand: str = "ATE"
    model: str = "Tan"
    gamma: float = 2.0
    groups: str = "flag"

    @classmethod
    def of(cls, seed):
        rng = np.random.default_rng([seed, 0])

        def pick(*options):
            return options[rng.integers(len(options))]

        def seldom(share, usual, *options):
            return pick(*options) if rng.random() < share else usual

        outcome = pick(*OUTCOMES, "normal", "binary")
        arms = seldom(0.25, 2, 3, 3, 6, 12, 20)
        gaps = seldom(0.4, "", "covariates", "outcome", "both", "blank", "dropped")
        estimands = ["ATE", "ATE", "ATE", "Always", "policy", "gain"]
        if arms == 2 and gaps in ("", "covariates", "dropped"):
            estimands.append("ATT")
        if outcome not in ("normal", "student"):
            estimands.append("RiskRatio")
        return cls(
            rows=pick(200, 500, 1000, 1000, 2000, 2000, 4000),
            outcome=outcome,
            arms=arms,
            slope=pick(0, 0.7, 0.7, 0.7, 1.4, 2.5),
            rare_arm=seldom(0.12, False, True),
            barred=seldom(0.1, "", "flag", "tail"),
            curved=seldom(0.3, False, True),
            ties=seldom(0.3, False, True),
            kinds=pick(2, 3, 5, 12),
            gaps=gaps,
            cluster_rows=seldom(0.25, 1, 3, 10, 40),
            by_cluster=seldom(0.4, False, True),
            weight_spread=seldom(0.3, 0.0, 0.3, 0.6, 1.0),
            subgroup=seldom(0.25, "", "high", "middle", "flag"),
            estimand=pick(*estimands),
            model=seldom(0.15, "Tan", "LikelihoodRatio"),
            gamma=pick(1.5, 2.0, 2.0, 3.0, 5.0),
            groups=pick("flag", "kind", "thirds"),
        )

    def arguments(self, seed):
        """Those of `analyze`, and the labels for `by`."""
        rng = np.random.default_rng([seed, 1])
        n = self.rows
        x = self._covariates(rng, n)
        cluster = np.arange(n) // self.cluster_rows

        def score(shared):
            shared = shared if self.cluster_rows > 1 else 0
            common = rng.normal(size=n)[cluster]
            return np.sqrt(shared) * common + np.sqrt(1 - shared) * rng.normal(size=n)

        chances, stays, index = self._laws(x)
        draw = ndtr(score(0.99 * self.by_cluster))
        arm = (draw[:, None] > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
        own = np.arange(n), arm
        y = np.where(
            rng.random(n) < stays[own], OUTCOMES[self.outcome](index[own], score(0.2)), np.nan
        )
        table = {name: x[name] for name in COVARIATES} | {"t": arm, "y": y}
        table["kind"] = np.array([f"kind {k}" for k in x["kind"]])
        table["z"] = np.where(x["gap"], np.nan, x["z"])
        if self.gaps == "dropped":
            for name in ("x", "y"):
                table[name] = np.where(rng.random(n) < 0.07, np.nan, table[name])
        weight = x["weight"] * np.exp(self.weight_spread * rng.normal(size=n))
        arguments = {
            "data": table,
            "outcome": "y",
            "treatment": "t",
            "covariates": COVARIATES,
            "policy": self._estimand(x),
            "model": getattr(kcmc, self.model)([1, self.gamma]),
            "sample_weight": weight if self.weight_spread else None,
            "cluster": cluster if self.cluster_rows > 1 else None,
            "subgroup": self._members(x) if self.subgroup else None,
            "drop_missing": self.gaps == "dropped",
            "keep_missing": self.gaps not in ("", "dropped"),
            "progress": False,
        }
        return arguments, self._labels(x)

    def sharp_bounds(self):
        """For all rows under None, and for each group: the two bounds at Γ = 1 and at its own."""
        x = self._covariates(np.random.default_rng(2**32), _DRAWS)
        chances, stays, index = self._laws(x)
        weight = x["weight"] * self._members(x)
        labels = self._labels(x)
        weights = {None: weight} | {k: weight * (labels == k) for k in np.unique(labels).tolist()}
        weights = {label: each for label, each in weights.items() if each.any()}
        bounds = {label: [] for label in weights}
        for gamma in (1, self.gamma):
            tables = _tail_means(self.outcome, gamma)
            mean, low, high = (np.interp(index, _INDEX, table) for table in tables)
            room = (1 - 1 / gamma) * (1 - chances * stays if self.model == "Tan" else 1)
            sides = mean + room * (low - mean), mean + room * (high - mean)
            ends = [self._ratio(x, chances, mean, *pair) for pair in (sides, sides[::-1])]
            for label, each in weights.items():
                bounds[label].append([each @ top / (each @ bottom) for top, bottom in ends])
        return {label: np.transpose(each) for label, each in bounds.items()}

    def _covariates(self, rng, n):
        x, z, size = rng.normal(size=(3, n))
        if self.ties:
            x = np.round(x)
            z = np.round(2 * z) / 2
        chance = {"covariates": expit(x - 2), "both": 0.15, "blank": 0.015}.get(self.gaps, 0)
        gap = rng.random(n) < chance
        return {
            "x": x,
            "z": np.where(gap, 0.5, z),  # those with a gap are alike
            "gap": gap,
            "amount": np.exp(size),
            "flag": 1 * (rng.random(n) < (0.04 if self.barred == "flag" else 0.3)),
            "kind": (self.kinds * rng.random(n) ** 1.5).astype(int),
            "weight": np.exp(self.weight_spread * np.tanh(x) / 2),
        }

    def _laws(self, x):
        """For each row and arm: its chance, that of a seen outcome, and the outcome's index."""
        arm = np.arange(self.arms)
        bend = self.curved * (np.abs(x["z"]) - 0.8 + x["flag"] * np.tanh(x["x"]))
        site = np.sin(2.0 * x["kind"])
        need = self.slope * (x["x"] - 0.4 * x["z"] + 0.4 * site + 0.6 * bend)
        log_odds = np.outer(need, np.sin(arm * np.pi / 2)) + np.outer(x["z"], np.sin(arm // 2) / 2)
        log_odds[:, 1] -= 2.5 * self.rare_arm
        barred = {"flag": x["flag"] == 1, "tail": x["x"] > 1.6}.get(self.barred, 0 * need > 1)
        log_odds[barred, 1] = -np.inf
        stays = np.ones_like(log_odds)
        if self.gaps in ("outcome", "both"):
            stays = expit(1.5 + 0.6 * x["x"][:, None] - x["gap"][:, None] - 0.5 * (arm == 1))
        if self.gaps == "blank":
            stays[x["gap"]] = 0
        base = x["x"] + x["z"] / 2 + np.log(x["amount"]) / 4 + site / 2 + bend
        effect = 0.7 + x["x"] / 3 - 4 * barred
        return softmax(log_odds, axis=1), stays, base[:, None] + np.outer(effect, np.sin(arm * 1.4))

    def _members(self, x):
        rules = {"high": x["x"] > 0.5, "middle": np.abs(x["x"]) < 0.6, "flag": x["flag"] == 0}
        return rules.get(self.subgroup, np.ones(len(x["x"]), bool))

    def _labels(self, x):
        return x.get(self.groups, np.digitize(x["x"], [-0.45, 0.45]))

    def _choices(self, x):
        """The (n, K) probabilities of a personalised policy."""
        chosen = (self.arms * ndtr(0.8 * x["z"] + 0.6 * x["x"])).astype(int).clip(0, self.arms - 1)
        return np.eye(self.arms)[chosen]

    def _estimand(self, x):
        if self.estimand in ("ATE", "ATT", "RiskRatio"):
            return getattr(kcmc, self.estimand)(treated=1, control=0)
        if self.estimand == "Always":
            return kcmc.Always(1)
        policy = kcmc.Discrete(dict(enumerate(self._choices(x).T)))
        return policy if self.estimand == "policy" else policy - kcmc.Always(0)

    def _ratio(self, x, chances, mean, near, far):
        """An end as a ratio of two means, from each arm's bound on that side and on the other."""
        ones = np.ones(len(mean))
        if self.estimand == "ATT":
            return (chances * mean).sum(axis=1) - far[:, 0], chances[:, 1]
        if self.estimand == "RiskRatio":
            return near[:, 1], far[:, 0]
        first, second = np.eye(self.arms)[:2]
        signed = {
            "ATE": second - first,
            "Always": second,
            "policy": self._choices(x),
            "gain": self._choices(x) - first,
        }[self.estimand]
        return (signed * np.where(signed > 0, near, far)).sum(axis=1), ones


def trial(study, seed):
    """Run `analyze` and `by`. Each result has its warnings' codes, and how far each end missed.

    A miss is in standard errors, and negative where the interval holds the sharp bound. An error
    counts as a refusal if the package raised it on purpose, and any other as a crash.
    """
    arguments, labels = study.arguments(seed)
    try:
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", kcmc.AnalysisWarning)
            report = kcmc.analyze(**arguments)
            results = {None: report, **report.by(labels)}
    except Exception as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        is_ours = "kcmc_jax" in last.filename and last.line.startswith("raise ")
        is_ours &= type(error) is ValueError
        return {"refused" if is_ours else "crashed": f"{error!r} in {last.name}"}
    truths = study.sharp_bounds()
    found = [
        {
            "codes": [x.code for x in result.warnings],
            "misses": _misses(study, result, truths[label]),
        }
        for label, result in results.items()
    ]
    return {"report": found[0], "groups": found[1:]}


def _misses(study, result, truth):
    """Of shape (side, level). A ratio's are on its log scale."""
    bounds = np.array([result.lower, result.upper])
    ends = np.array([result.lower_ci, result.upper_ci])
    errors = np.array([result.lower_se, result.upper_se])
    with np.errstate(all="ignore"):
        gaps = ends - truth
        if study.estimand == "RiskRatio":
            gaps = np.log(ends / truth)
            errors = errors / bounds
        gaps = gaps * [[1], [-1]]
        return np.where(gaps <= 0, np.nan_to_num(gaps / errors, nan=-1), gaps / errors).tolist()
