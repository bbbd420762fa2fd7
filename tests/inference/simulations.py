"""Studies of inference on the paper's design. bench/ runs them in full."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import kcmc_jax as kcmc

DESIGN = kcmc.datasets.BinaryDesign()
BOUNDS = {"lower": kcmc.lower_bound, "upper": kcmc.upper_bound}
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
