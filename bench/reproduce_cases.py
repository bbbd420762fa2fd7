"""The seeded calls of bench/reproduce.py. They use only names that every release has."""

from functools import partial

import numpy as np
from causaldata import nhefs_complete
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

import kcmc_jax as kcmc
from tests.analysis.designs import DESIGNS
from tests.analysis.tables import doses, three_arms, two_arms


def untidy(table):
    """The table with more kinds of outcome, covariate and design."""
    n, rng = len(table["y"]), np.random.default_rng(7)
    y, x1 = table["y"], table["x1"]
    return table | {
        "event": (y > np.median(y)).astype(int),
        "positive": np.exp(y / 4),
        "seen": np.where(rng.random(n) < 0.85, y, np.nan),
        "seen_event": np.where(rng.random(n) < 0.85, y > np.median(y), np.nan),
        "gappy": np.where(rng.random(n) < 0.9, table["x2"], np.nan),
        "region": rng.choice(["north", "south", "west"], n),
        "weight": rng.uniform(0.5, 2, n) * (rng.random(n) < 0.98),
        "school": rng.integers(40, size=n),
        "high": x1 > -0.5,
        "pi": 1 / (1 + np.exp(-x1)),
        "not_pi": 1 - 1 / (1 + np.exp(-x1)),
        "advised": x1 / 2 + 0.3,
        "copy": 2 * y + 1,
        "constant": np.ones(n),
    }


TWO, DOSE = untidy(two_arms()), untidy(doses())
THREE, CHANCES = untidy(three_arms()[0]), three_arms()[1]
SPIKED = DOSE | {"t": np.where(np.arange(600) % 6, DOSE["t"], 0.0)}
REPEATED = {
    name: values[np.random.default_rng(1).integers(600, size=600)] for name, values in TWO.items()
}
X = ["x1", "x2"]
SOFT = kcmc.Discrete({0: "not_pi", 1: "pi"})
ADVISED, FIXED = kcmc.Gaussian("advised", 0.7), kcmc.Gaussian(0.0, 0.8)
DESIGN = {"sample_weight": "weight", "cluster": "school"}


def analyze(table=TWO, outcome="y", covariates=X, **options):
    model = kcmc.LikelihoodRatio([1, 2]) if "density" in table else kcmc.Tan([1, 2])
    options = {"model": model, "progress": False} | options
    return kcmc.analyze(table, outcome, "t", covariates, **options)


def answer(question):
    try:
        return question()
    except ValueError as error:
        return str(error)


def asked(**options):
    """A report, and every further question that it answers."""
    report, table = analyze(**options), options.get("table", TWO)
    questions = {
        "breakdown": report.breakdown,
        "band": report.band,
        "by": lambda: report.by(table["region"]),
        "joint": lambda: report.by(table["high"], joint=True),
        "group breakdown": lambda: report.by(table["high"])[True].breakdown(),
        "conditional": lambda: report.conditional().predict(),
        "along": lambda: report.conditional(["x1"]).predict({"x1": [-1.0, 0.0, 1.0]}),
        "calibrate": report.calibrate,
        "balance": report.balance,
        "weights": lambda: report.weights(side="upper"),
        "html": report._repr_html_,
    }
    return {"report": report} | {name: answer(question) for name, question in questions.items()}


def curve(table=DOSE, outcome="y", **options):
    options = {"model": kcmc.LikelihoodRatio([1, 2]), "progress": False} | options
    return kcmc.dose_response(table, outcome, "t", X, **options)


def learn(table=TWO, outcome="y", **options):
    found = kcmc.learn(table, outcome, "t", X, steps=30, progress=False, **options)
    return [(x, x.predict(table)) for x in (found if isinstance(found, list) else [found])]


def design(name, n=None):
    table, covariates, _ = DESIGNS[name].sample(0, n)
    return analyze(table, covariates=covariates)


def smoking(**options):
    table, covariates = nhefs_complete.load_pandas().data, ["sex", "age", "education", "wt71"]
    return kcmc.analyze(table, "wt82_71", "qsmk", covariates, progress=False, **options)


def frozen(model, target):
    other = two_arms(5)
    return FrozenEstimator(model.fit(np.column_stack([other[x] for x in X]), other[target]))


ANALYSES = {
    "defaults": {"model": None},
    "binary": {"outcome": "event"},
    "ATT": {"policy": kcmc.ATT()},
    "ATC": {"policy": kcmc.ATC(), **DESIGN},
    "Always": {"policy": kcmc.Always(1)},
    "Discrete": {"policy": SOFT, "subgroup": "high"},
    "contrast": {"policy": SOFT - kcmc.Always(0)},
    "risk ratio": {"outcome": "event", "policy": kcmc.RiskRatio()},
    "odds ratio": {"outcome": "event", "policy": kcmc.OddsRatio(), "subgroup": "high"},
    "policy ratio": {"outcome": "positive", "policy": SOFT / kcmc.Always(0)},
    "design": {**DESIGN, "subgroup": "high", "covariates": [*X, "region"]},
    "dropout": {"outcome": "seen", "keep_missing": True, "covariates": ["x1", "gappy"]},
    "given": {"propensity": "p"},
    "three arms": {"table": THREE, "policy": kcmc.ATE("c", "a")},
    "ATT of three": {"table": THREE, "policy": kcmc.ATT("c", "a")},
    "dose": {"table": DOSE, "policy": ADVISED},
    "dose contrast": {"table": DOSE, "policy": ADVISED - FIXED, "subgroup": "high"},
}
USERS = {"propensity": LogisticRegression(), "outcome_model": Ridge()}
TREES = {
    "propensity": RandomForestClassifier(20, min_samples_leaf=20),
    "outcome_model": HistGradientBoostingRegressor(max_iter=15),
}
FURTHER = {
    "KL": {"model": kcmc.KL([0.01, 0.05])},
    "Tan & Pearson": {"model": kcmc.Tan(3) & kcmc.Pearson([0.02]), "policy": kcmc.ATT()},
    "ratio under KL": {"outcome": "positive", "policy": kcmc.RiskRatio(), "model": kcmc.KL(0.02)},
    "Box": {"model": kcmc.Box(np.where(TWO["high"], 0.5, 0.8), 1.5), **DESIGN},
    "users' models": USERS,
    "users' models of three": {"table": THREE, "policy": kcmc.Always("b"), **USERS},
    "users' models of a dose": {
        "table": DOSE,
        "policy": ADVISED,
        "propensity": LinearRegression(),
        "outcome_model": Ridge(),
    },
}
REPORTS = {
    "LikelihoodRatio": {"model": kcmc.LikelihoodRatio([1.5])},
    "Hellinger": {"model": kcmc.Hellinger(0.01)},
    "logging_prob": {"logging_prob": "taken", "policy": SOFT},
    "wrong probabilities": {"logging_prob": "not_pi"},
    "propensity of three": {"table": THREE, "policy": kcmc.ATC("b", "a"), "propensity": CHANCES},
    "clip": {"clip": 0.3},
    "dropped": {"outcome": "seen", "drop_missing": True, "covariates": ["x1", "gappy"]},
    "ATT drops": {
        "outcome": "seen",
        "keep_missing": True,
        "drop_missing": True,
        "policy": kcmc.ATT(),
    },
    "binary dropout": {"outcome": "seen_event", "keep_missing": True, "policy": kcmc.RiskRatio()},
    "features": {"features": [kcmc.Linear(), kcmc.KernelPCA(4)], "outcome_model": Ridge()},
    "constants": {"features": ()},
    "no covariates": {"covariates": None},
    "no covariates, dropout": {
        "covariates": None,
        "outcome": "seen",
        "keep_missing": True,
        **USERS,
    },
    "folds": {"folds": 3, "repeats": 2, "seed": 11, "confidence": 0.9},
    "trees": TREES | DESIGN,
    "classifier": {"outcome": "event", "outcome_model": LogisticRegression()},
    "raw": {name: kcmc.RawColumns(model) for name, model in USERS.items()},
    "frozen": {
        "propensity": frozen(LogisticRegression(), "t"),
        "outcome_model": frozen(Ridge(), "y"),
    },
    "repeated rows": {"table": REPEATED},
    "schools": {"covariates": [*X, "school"], "cluster": "school"},
    "copy": {"covariates": [*X, "copy"]},
    "constant outcome": {"outcome": "constant"},
    "given density": {"table": DOSE, "policy": ADVISED, "logging_prob": "density"},
    "dose ratio": {"table": DOSE, "outcome": "positive", "policy": ADVISED / FIXED},
    "binary dose": {"table": DOSE, "outcome": "event", "policy": FIXED, **DESIGN},
    "spike": {"table": SPIKED, "policy": ADVISED},
    "refused: gaps": {"outcome": "seen"},
    "refused: ATT": {"outcome": "seen", "keep_missing": True, "policy": kcmc.ATT()},
    "refused: ratio": {"policy": kcmc.RiskRatio()},
    "refused: arm": {"policy": kcmc.Always(4)},
    "refused: model": {"table": DOSE, "policy": FIXED, "model": kcmc.Tan(2)},
    "refused: name": {"outcome": "yy"},
}
CURVES = {
    "defaults": {"model": None},
    "doses": {"doses": [-1, 0.5, 2.4], "subgroup": "high", **DESIGN},
    "binary": {"outcome": "event", "features": kcmc.Linear()},
    "given": {"logging_prob": "density", "clip": 0.02},
    "users' models": {"propensity": LinearRegression(), "outcome_model": Ridge()},
    "spike": {"table": SPIKED},
    "refused": {"outcome": "seen", "keep_missing": True},
}
LEARNED = {
    "defaults": {},
    "baseline": {"baseline": kcmc.Always(0), "model": kcmc.Tan([1.2, 3]), **DESIGN},
    "subgroup": {"baseline": SOFT, "subgroup": "high", "estimator": "normalized"},
    "network": {"table": THREE, "hidden": [4], "features": kcmc.Linear(), **USERS},
    "dropout": {"outcome": "seen_event", "keep_missing": True},
    "dose": {"table": DOSE, "std": 0.7, "baseline": FIXED},
}

ESTIMATORS = ("augmented", "normalized", "plain")
CASES = {
    **{
        f"{name}, {estimator}": partial(call, estimator=estimator, **options)
        for call, cases in ((asked, ANALYSES), (analyze, REPORTS))
        for name, options in cases.items()
        for estimator in ESTIMATORS
    },
    **{name: partial(asked, **options) for name, options in FURTHER.items()},
    **{f"curve: {name}": partial(curve, **options) for name, options in CURVES.items()},
    **{f"learn: {name}": partial(learn, **options) for name, options in LEARNED.items()},
    **{f"design: {name}": partial(design, name) for name in list(DESIGNS)[::3]},
    "design: many rows": partial(design, "u_shaped", 45_000),
    "smoking": smoking,
}
