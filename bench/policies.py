"""Trees, costs and the gain curve: exactness, speed, regret and error rates.

    python -m bench.policies [STUDY ...]

The peers need `pip install pystreed lightgbm`. Run `race` and `large` while nothing else does.
"""

import time

import numpy as np
from threadpoolctl import threadpool_limits

import kcmc_jax as kcmc
from bench.inference import header, row, run_studies
from bench.samples import over_samples
from kcmc_jax.decision_rules.trees.search import Search
from tests.decision_rules import designs
from tests.decision_rules.oracles import brute_force, masks_of, ordered, random_problem

ROWS = 4000
MIN_LEAF = 20
QUIET = {"progress": False, "n_jobs": 1}
REGRETS = {
    "a linear effect": designs.LINEAR,
    "sign(x₁x₂)": designs.CHECKERED,
    "ten arms": designs.TEN_ARMS,
}
FORMS = {"linear": {}, "network": {"hidden": (16,)}, "tree": {"depth": 2}}
BASELINES = {"none": None, "`Logged()`": kcmc.Logged()}
TENTHS = np.arange(10, 101, 10)
GAMMAS = [1, 2]


def timed(function, *args, **options):
    start = time.perf_counter()
    result = function(*args, **options)
    return result, time.perf_counter() - start


def our_optimum(covariates, scores, depth):
    search = Search(covariates, scores, MIN_LEAF)
    shape, seconds = timed(search.best, depth)
    return search.value(shape), seconds


def streed_optimum(covariates, scores, depth):
    """It minimises costs that are not negative. It is given its binary features ready made."""
    from pystreed import STreeDInstanceCostSensitiveClassifier

    x = np.column_stack(masks_of(covariates)).astype(np.intc)
    tree = STreeDInstanceCostSensitiveClassifier(max_depth=depth, min_leaf_node_size=MIN_LEAF)
    seconds = timed(tree.fit, x, scores.max() - scores)[1]
    return scores[np.arange(len(x)), tree.predict(x)].sum(), seconds


def exact():
    header("Depth", "Problems", "Equal to brute force", "Equal to `pystreed`", "Least share of it")
    for depth in (1, 2, 3):
        found = []
        for seed in range(1000, 1050):
            covariates, scores = random_problem(seed, 400, 3, 5, 2 + seed % 3)
            brute = brute_force(masks_of(covariates), scores, depth, MIN_LEAF)
            small = our_optimum(covariates, scores, depth)[0], brute
            larger = random_problem(seed, 2000, 5, 16, 2 + seed % 3)
            found.append([*small, *(f(*larger, depth)[0] for f in (our_optimum, streed_optimum))])
        small, brute, ours, theirs = np.transpose(found)
        equal = (np.isclose(*pair, rtol=1e-9).sum() for pair in [(small, brute), (ours, theirs)])
        row(depth, len(found), *equal, f"{np.min(ours / theirs):.3f}")


def race():
    header("Search at depth 2", "Ours", "`pystreed`", "Times as fast", "Same optimum")
    results = []
    with threadpool_limits(1):
        for seed in range(1000, 1010):
            problem = random_problem(seed, 10_000, 10, 32, 3)
            results.append([*our_optimum(*problem, 2), *streed_optimum(*problem, 2)])
    ours, our_time, theirs, their_time = np.transpose(results)
    times = (f"{np.median(x):.3f} s" for x in (our_time, their_time))
    ratio = (
        f"{np.median(their_time / our_time):.0f}, and {their_time[0] / our_time[0]:.0f} at first"
    )
    row("10,000 rows, 10 covariates, 32 bins, 3 arms", *times, ratio, np.allclose(ours, theirs))


def large():
    """The fits are those of a warm `analyze` with no confounding, and so with no solve."""
    rng = np.random.default_rng(1000)
    x = rng.normal(size=(100_000, 30))
    t = rng.integers(20, size=len(x))
    means = np.sin(x[:, :2] @ rng.normal(size=(2, 20)))
    y = means[np.arange(len(x)), t] + rng.normal(size=len(x))
    scores = means + 20 * np.eye(20)[t] * (y[:, None] - means)
    roles = {"outcome": "y", "treatment": "t", "covariates": "x", **QUIET}
    question = {"policy": kcmc.Always(0), "model": kcmc.Tan(1), "features": ()}
    table = {"y": y, "t": t, "x": x}
    kcmc.analyze({name: column[:5000] for name, column in table.items()}, **roles, **question)
    fits = timed(kcmc.analyze, table, **roles, **question)[1]
    with threadpool_limits(1):
        covariates = [ordered(column.argsort().argsort() * 64 // len(x), 64) for column in x.T]
        search = our_optimum(covariates, scores, 2)[1]
    whole = timed(kcmc.learn, table, **roles, depth=2)[1]
    header("100,000 rows, 30 covariates, 64 bins, 20 arms", "Search", "Fits", "A whole `learn`")
    row("one core", *(f"{seconds:.1f} s" for seconds in (search, fits, whole)))


def plug_in(table, rows):
    """The best arm by one LightGBM for each, as a function from a table to the arms' chances."""
    from lightgbm import LGBMRegressor

    x, t, y = designs.matrix(table)[rows], table["t"][rows], table["y"][rows]
    options = {"n_estimators": 100, "num_leaves": 12, "verbose": -1, "n_jobs": 1}
    models = [LGBMRegressor(**options).fit(x[t == k], y[t == k]).booster_ for k in np.unique(t)]
    return lambda new: np.eye(len(models))[
        np.argmax([model.predict(designs.matrix(new)) for model in models], axis=0)
    ]


@over_samples(10)
def regrets(seed, name):
    design = REGRETS[name]
    table = design.sample(ROWS, seed)
    policy = kcmc.learn(table, *designs.ROLES, model=kcmc.Tan(1), hidden=design.hidden, **QUIET)
    training = np.setdiff1d(np.arange(ROWS), policy.report.rows)
    rivals = plug_in(table, training), plug_in(table, np.arange(ROWS))
    return [design.regret(each) for each in (policy.predict_proba, *rivals)]


def regret():
    header("Design", "`learn`", "Plug-in, on half the rows", "Ratio", "Plug-in, on all")
    for name in REGRETS:
        ours, half, whole = regrets(name).mean(axis=0)
        row(name, f"{ours:.3f}", f"{half:.3f}", f"{ours / half:.2f}", f"{whole:.3f}")


@over_samples(100)
def claims(seed, form):
    table = designs.informed_practice(ROWS, seed)
    options = {"model": kcmc.Tan([1, 3]), "baseline": kcmc.Logged(), **FORMS[form], **QUIET}
    return [policy.improved for policy in kcmc.learn(table, "y", "t", ["x"], **options)]


def practice():
    header("Claims to beat `Logged()`", "At Γ = 1", "At the true Γ = 3")
    for form in FORMS:
        found = claims(form)
        row(form, *(f"{count} of {len(found)}" for count in found.sum(axis=0)))


@over_samples(20)
def spending(seed, name, form, baseline):
    budget = designs.BUDGETS[name]
    options = {"cost": budget.cost, "max_cost": budget.cap, "baseline": BASELINES[baseline]}
    table = budget.sample(ROWS, seed)
    policy = kcmc.learn(table, *designs.ROLES, model=kcmc.Tan(1), **options, **FORMS[form], **QUIET)
    cost, gain = budget.outcome(policy)
    return cost / budget.cap, gain


def cap():
    cases = [(form, "none") for form in FORMS] + [("tree", "`Logged()`")]
    names = (form if baseline == "none" else f"{form}, over {baseline}" for form, baseline in cases)
    header("Cost over the cap; gain over the best", *names)
    for name in designs.BUDGETS:
        means = (spending(name, *case).mean(axis=0) for case in cases)
        row(name, *(f"{cost:.0%}; {gain:.0%}" for cost, gain in means))


def curve_of(name, seed):
    """A gain curve, and the function that gives its sharp bounds."""
    options = {"model": kcmc.Tan(GAMMAS), **QUIET}
    if name == "rare events, ties and clusters":
        table = designs.rare_events(ROWS, seed)
        report = kcmc.analyze(table, "y", "t", ["x1", "x2"], cluster="site", **options)
        return report.gain_curve("x1"), designs.rare_gains
    level = {"a graded effect": 1.0, "a large effect": -10.0}[name]
    table = designs.GRADED.sample(ROWS // 2, seed)
    table["y"] += (level - 1) * table["t"]
    report = kcmc.analyze(table, *designs.ROLES, **options)
    return report.gain_curve("x1"), lambda *args: designs.graded_gains(*args, level)


@over_samples(100)
def curve_misses(seed, name):
    curve, truth = curve_of(name, seed)
    lower, upper = np.swapaxes([truth(TENTHS / 100, gamma) for gamma in GAMMAS], 0, 1)
    return curve.lower_ci[:, TENTHS] > lower, curve.upper_ci[:, TENTHS] < upper


def gain_curve():
    ends = (f"{end} end, Γ = {gamma}" for end in ("Lower", "Upper") for gamma in GAMMAS)
    header("Design", *ends, "The worst tenth")
    for name in ("a graded effect", "a large effect", "rare events, ties and clusters"):
        rates = curve_misses(name).mean(axis=0)
        row(name, *(f"{x:.1%}" for x in rates.mean(axis=2).ravel()), f"{rates.max():.0%}")


if __name__ == "__main__":
    run_studies(__doc__, exact, race, large, regret, practice, cap, gain_curve)
