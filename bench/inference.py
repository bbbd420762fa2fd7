"""Coverage, optimism, the sandwich and the choice of rank, on the paper's binary design.

Run `python bench/inference.py`, or name some of its studies. The tests run smaller forms.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import kcmc_jax as kcmc

DESIGN = kcmc.datasets.BinaryDesign()
BOUNDS = {"lower": kcmc.lower_bound, "upper": kcmc.upper_bound}
DIVERGENCES = [
    kcmc.KL(0.02),
    kcmc.ReverseKL(0.02),
    kcmc.Hellinger(0.01),
    kcmc.Pearson(0.02),
    kcmc.Neyman(0.02),
    kcmc.TotalVariation(0.05),
]
LARGE = 400_000


def covariates(table):
    return jnp.stack([table[name] for name in DESIGN.covariates], axis=-1)


@jax.jit(static_argnames="constant")
def problem_of(table, features=None, constant=False):
    """With the covariates as features and no constant, D is 12 and a box's bound is sharp."""
    p, target = table["logging_prob"], table["target_prob"]
    features = covariates(table) if features is None else features
    basis = kcmc.build_basis(
        features, table["treatment"], p, target, arms=(0, 1), signed=False, constant=constant
    )
    return kcmc.Problem(table["outcome"], p, target, basis)


def population(model, side="lower", n=LARGE, constant=False):
    """Return the bound and θ of a very large sample."""
    problem = problem_of(DESIGN.sample(n, seed=1), constant=constant)
    solution = BOUNDS[side](problem, model)
    if not solution.converged:
        raise RuntimeError(f"the reference solve under {model} did not converge")
    # Most of the bound's noise is that of the plain estimate, whose mean is known.
    return float(solution.value - problem.reward.mean() + DESIGN.value()), solution.theta


def simulate(
    model, n, samples, side="lower", theta=None, constant=False, formulas=("ours",), seed=0
):
    """Solve and infer on fresh samples; `theta` is the population's, if the truth is wanted."""
    tables = {name: x.reshape(samples, n) for name, x in DESIGN.sample(samples * n, seed).items()}
    results = []
    for index in range(samples):
        problem = problem_of({name: x[index] for name, x in tables.items()}, constant=constant)
        solution = BOUNDS[side](problem, model)
        if not solution.converged:
            continue
        result = {"eta": solution.theta.eta}
        for which in formulas:
            result[which] = kcmc.infer(problem, model, solution, small_sample=which == "ours")
        if theta is not None:
            result["optimism"] = solution.value + mean_loss(theta, problem, model)
        results.append(result)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


@jax.jit
def mean_loss(theta, problem, model):
    return kcmc.dual_loss(theta, problem, model).mean()


def coverage(interval, truth, samples):
    """The share of intervals that hold the truth. A failed solve counts as a miss."""
    low, high = interval
    return np.sum((low <= truth) & (truth <= high)) / samples


def accuracy(result, which="ours"):
    """Return the mean optimism and each coordinate's mean sd(η̂), as shares of the truth."""
    inference, eta = result[which], np.asarray(result["eta"])
    deviation = np.sqrt(np.diagonal(inference.covariance, axis1=1, axis2=2))[:, : eta.shape[1]]
    optimism = np.mean(inference.optimism) / np.mean(result["optimism"])
    return float(optimism), deviation.mean(axis=0) / eta.std(axis=0, ddof=1)


def hessian_error(n, samples=1):
    """Compare V with the closed form mean((b − a)·density of r at h·ψψᵀ), in every direction."""
    model, estimate, exact = kcmc.Tan(2), 0, 0
    for seed in range(samples):
        problem = problem_of(DESIGN.sample(n, seed))
        estimate += kcmc.infer(problem, model, kcmc.lower_bound(problem, model)).hessian
        a, b = model.limits(problem.logging_prob)
        density = norm.pdf(norm.ppf(1 / 3)) / problem.ratio
        exact += problem.basis.T * ((b - a) * density / n) @ problem.basis
    return np.abs(np.linalg.eigvals(np.linalg.solve(exact, estimate)) - 1).max()


def difference_error(problem, model, step=1e-6):
    """Compare V with central differences of the gradient of the mean loss."""
    solution = kcmc.lower_bound(problem, model)

    def loss(theta):
        return mean_loss(kcmc.Theta(theta[:-1], theta[-1]), problem, model)

    theta = np.append(solution.theta.eta, solution.theta.eta_f)
    gradient, steps = jax.jit(jax.vmap(jax.grad(loss))), step * np.eye(len(theta))
    exact = (gradient(theta + steps) - gradient(theta - steps)) / (2 * step)
    estimate = kcmc.infer(problem, model, solution).hessian
    return float(np.linalg.norm(estimate - exact) / np.linalg.norm(exact))


def nested_problems(seed, top, sample_weight=None):
    """Return the function from a rank, up to `top`, to its problem on one sample of 1,000 rows."""
    table = DESIGN.sample(1000, seed)
    x = np.asarray(covariates(table))
    widest = problem_of(table, kcmc.KernelPCA(top).fit(x).transform(x))
    columns = widest.outcome, widest.logging_prob, widest.target_prob
    basis = np.asarray(widest.basis)
    return lambda rank: kcmc.Problem(*columns, basis[:, : 2 * (1 + rank)], sample_weight)


def rank_curves(seed, ranks):
    return kcmc.select_rank(nested_problems(seed, max(ranks)), kcmc.Tan(1.5), ranks, progress=False)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def coverage_header():
    kinds = "Corrected", "Too low", "Uncorrected", "Normal"
    header("Model", "Side", "n", "Samples", *kinds, "Failed")


def coverage_row(model, n, samples, side, truth, **options):
    inference = simulate(model, n, samples, side, **options)["ours"]
    normal = norm.interval(0.95, inference.gic, inference.standard_error)
    intervals = inference.interval(), inference.interval(corrected=False), normal
    corrected, *others = (coverage(ends, truth, samples) for ends in intervals)
    shares = (f"{x:.1%}" for x in (corrected, np.mean(intervals[0][1] < truth), *others))
    row(f"`{model}`", side, n, samples, *shares, samples - len(inference.value))


def paper():
    start = time.perf_counter()
    coverage_header()
    coverage_row(kcmc.Tan(1.5), 2000, 2000, "lower", DESIGN.sharp_bounds(1.5)[0])
    print(f"\n{time.perf_counter() - start:.0f} seconds, compilation included")


def repeats():
    coverage_header()
    for seed in (1, 2, 3):
        coverage_row(kcmc.Tan(1.5), 2000, 2000, "lower", DESIGN.sharp_bounds(1.5)[0], seed=seed)


def boxes():
    coverage_header()
    truth = dict(zip(BOUNDS, DESIGN.sharp_bounds(1.5), strict=True))
    for n, side in [(2000, "upper"), (500, "lower"), (500, "upper")]:
        coverage_row(kcmc.Tan(1.5), n, 2000, side, truth[side])


def divergences():
    coverage_header()
    for divergence in DIVERGENCES:
        model = kcmc.Tan(4) & divergence
        coverage_row(model, 2000, 1000, "lower", population(model, constant=True)[0], constant=True)


def optimism():
    header("Model", "True optimism", "Formulas", "Optimism / true", "sd(η̂) / true: mean (range)")
    others = [kcmc.Tan(4) & kcmc.Pearson(0.02), kcmc.Tan(4) & kcmc.TotalVariation(0.05)]
    for model in [kcmc.Tan(2), *others]:
        result = simulate(model, 2000, 1000, theta=population(model)[1], formulas=("ours", "paper"))
        for which, name in [("ours", "default"), ("paper", "`small_sample=False`")]:
            share, sd = accuracy(result, which)
            spread = f"{sd.mean():.2f} ({sd.min():.2f} to {sd.max():.2f})"
            row(f"`{model}`", f"{result['optimism'].mean():.4f}", name, f"{share:.2f}", spread)


def hessian():
    header("V under", "Compared with", "n", "Relative error")
    for n, samples in [(20_000, 1), (LARGE, 1), (20_000, 50)]:
        size, error = f"{n}, mean of {samples}" if samples > 1 else n, hessian_error(n, samples)
        row("`Tan(2)`", "the closed form, worst direction", size, f"{error:.1%}")
    model = kcmc.Tan(4) & kcmc.Pearson(0.02)
    error = difference_error(problem_of(DESIGN.sample(2000)), model)
    row(f"`{model}`", "finite differences", 2000, f"{error:.0e}")


def rank():
    ranks, names = [1, 3, 5, 10, 20, 40, 80], ["bound", "gic", "penalized", "cross_validation"]
    selections = [rank_curves(seed, ranks) for seed in range(10)]
    header("Rank", *ranks)
    for name in names:
        curve = np.mean([getattr(selection, name) for selection in selections], axis=0)
        row(f"`{name}`", *(f"{value:.3f}" for value in curve))
    print("\nMeans of 10 samples. Ranks chosen:", *(selection.rank for selection in selections))


def run_studies(description, *functions):
    """Run the studies named on the command line, or all of them, in float64."""
    studies = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", metavar="study", help=", ".join(studies))
    names = parser.parse_args().names or list(studies)
    if unknown := set(names) - set(studies):
        parser.error(f"unknown studies {sorted(unknown)}; choose from {list(studies)}")
    with jax.enable_x64(True):
        for name in names:
            studies[name]()


if __name__ == "__main__":
    run_studies(__doc__, paper, repeats, boxes, divergences, optimism, hessian, rank)
