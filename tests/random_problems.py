"""Seeded random problems, many of them degenerate, and an audit of a certificate in plain NumPy.

The audit shares no code with the product. bench/certificates.py runs it on 20,000 problems.
"""

import numpy as np
from scipy.special import wrightomega, xlogy

import kcmc_jax as kcmc
from tests.designs import DESIGNS, arrays
from tests.models.examples import DIVERGENCES, jeffreys
from tests.oracle import limits

BOXES = ("Tan", "LikelihoodRatio", "Box")
COSTS = (*(kind.__name__ for kind in DIVERGENCES), "Divergence")
KINDS = (*BOXES, *COSTS, *(f"{BOXES[k % 3]} & {cost}" for k, cost in enumerate(COSTS)))
EPS = np.finfo(float).eps

# Each f, and the u at which f′(u) = v. "Divergence" is Jeffreys's.
FORMULAS = {
    "KL": (lambda u: xlogy(u, u) - (u - 1), np.exp),
    "ReverseKL": (lambda u: u - 1 - np.log(u), lambda v: 1 / np.maximum(1 - v, 0)),
    "Hellinger": (lambda u: (np.sqrt(u) - 1) ** 2, lambda v: np.maximum(1 - v, 0) ** -2),
    "Pearson": (lambda u: (u - 1) ** 2, lambda v: 1 + v / 2),
    "Neyman": (lambda u: (u - 1) ** 2 / u, lambda v: np.maximum(1 - v, 0) ** -0.5),
    "TotalVariation": (lambda u: abs(u - 1) / 2, lambda v: np.where(abs(v) > 0.5, v * np.inf, 1)),
    "Divergence": (lambda u: (u - 1) * np.log(u), lambda v: 1 / wrightomega(1 - v)),
}


def random_model(kind, rng, n):
    def part(name):
        extreme = rng.random() < 0.2
        if name == "Box":
            moves = rng.random((2, n)) > 0.3 * extreme
            return kcmc.Box(1 - moves[0] * rng.random(n), 1 + moves[1] * rng.exponential(size=n))
        if name in BOXES:
            above = rng.choice([0, 1e-9, 1e-4, 100, 1e4]) if extreme else 10 ** rng.uniform(-2, 1)
            return getattr(kcmc, name)(1 + above)
        budget = rng.choice([0, 1e-12, 1e-7, 3, 100]) if extreme else 10 ** rng.uniform(-4, 0)
        return (
            kcmc.Divergence(jeffreys, budget)
            if name == "Divergence"
            else getattr(kcmc, name)(budget)
        )

    first, *second = map(part, kind.split(" & "))
    return first & second[0] if second else first


def random_problem(rng, n, columns):
    """Return one of the tests' designs with up to three defects, and the names of all."""
    design = str(rng.choice(DESIGNS))
    data = arrays(design, rng.integers(2**32), n, columns)
    defects = [DEFECTS[k] for k in rng.choice(len(DEFECTS), rng.integers(4), replace=False)]
    for defect in defects:
        defect(data, rng)
    if not data["sample_weight"].any():
        data["sample_weight"][0] = 1
    return kcmc.Problem(**data), [design, *(defect.__name__ for defect in defects)]


def dependent_columns(data, rng):
    basis = data["basis"]
    basis[:, -1] = basis[:, :3] @ rng.normal(size=3)


def nearly_dependent_columns(data, rng):
    basis = data["basis"]
    basis[:, 3] = basis[:, 2] + 10 ** rng.uniform(-8, -2) * basis[:, 3]


def empty_column(data, rng):
    data["basis"][:, rng.integers(data["basis"].shape[1])] = 0


def rare_column(data, rng):
    data["basis"][:, -2] = 0
    data["basis"][rng.integers(len(data["basis"]), size=2), -2] = 1


def odd_units(data, rng):
    data["outcome"] *= 10 ** rng.uniform(-9, 9)
    data["basis"] *= 10 ** rng.uniform(-6, 6, data["basis"].shape[1])


def far_origin(data, rng):
    data["outcome"] += 10 ** rng.uniform(1, 5)


def tiny_probability(data, rng):
    row, p = rng.integers(len(data["basis"])), 10 ** rng.uniform(-12, -3)
    data["basis"][row, 1:] *= data["logging_prob"][row] / p
    data["logging_prob"][row] = p


def nearly_constant_outcome(data, rng):
    data["outcome"] = rng.choice([0, 3.0]) + (
        rng.random(len(data["basis"])) < rng.choice([0, 0.02])
    )


def deterministic_policy(data, rng):
    taken = rng.random(len(data["basis"])) < 0.5
    data["target_prob"] *= taken
    data["basis"][:, 1:] *= taken[:, None]


def repeated_rows(data, rng):
    n = len(data["basis"])
    rows = np.sort(rng.integers(max(n // 10, 2), size=n))
    data.update({name: column[rows] for name, column in data.items()})


def uneven_weights(data, rng):
    data["sample_weight"] *= rng.lognormal(0, 2.5, len(data["basis"]))


def few_rows_weigh(data, rng):
    data["sample_weight"] *= rng.random(len(data["basis"])) < 0.05


DEFECTS = (
    *(dependent_columns, nearly_dependent_columns, empty_column, rare_column, odd_units),
    *(far_origin, tiny_probability, nearly_constant_outcome, deterministic_policy),
    *(repeated_rows, uneven_weights, few_rows_weigh),
)


@np.errstate(all="ignore")
def audit(problem, model, solution):
    """Return the names of the claims of this solution that do not hold."""
    kept, sign = np.asarray(problem.sample_weight) > 0, 1 if solution.side == "lower" else -1
    fields = *(getattr(problem, name) for name in arrays(n=1)), solution.weights
    y, p, pi, psi, mass, w = (np.asarray(x)[kept] for x in fields)
    a, b = (x[kept] for x in limits(model.box, np.asarray(problem.logging_prob)))
    r, mass, eta = sign * pi / p * y, mass / mass.sum(), np.asarray(solution.theta.eta)
    e, gap, claimed = psi @ eta - r, float(solution.gap), mass @ r - sign * float(solution.value)
    gain, best = _dual_gain(model, e, float(solution.theta.eta_f), a, b, mass)
    terms = abs(psi) @ abs(eta) + abs(r)
    rounding = 64 * EPS * mass @ ((1 + w + np.nan_to_num(best, posinf=0)) * terms)
    attained, missed = mass @ ((w - 1) * e), abs(mass * (w - 1) @ psi)
    claims = {
        "limits": np.all((w >= a - 8 * EPS) & (w <= b * (1 + 8 * EPS))),
        "moments": np.all(missed <= 1e3 * EPS * (mass * (w + 1) @ abs(psi))),
        "value": gain <= claimed + rounding,
        "gap": claimed - attained <= gap + rounding,
        "converged": not solution.converged
        or gain - attained <= 1e-9 * attained + 2e-11 * mass @ abs(r) + rounding,
    }
    if model.divergence is not None:
        f, budget = FORMULAS[type(model.divergence).__name__][0], model.divergence.budget
        claims["budget"] = mass @ f(w) <= budget + 1e3 * EPS * (1 + budget)
    return [name for name, holds in claims.items() if not holds]


def _dual_gain(model, e, eta_f, a, b, mass):
    """Return the most that any weights within the limits gain at these prices, and the weights."""
    if model.divergence is None or eta_f == 0:
        best = np.where(e > 0, b, np.where(e < 0, a, 1))
        return mass @ ((best - 1) * e), best
    f, tilt = FORMULAS[type(model.divergence).__name__]
    best = np.clip(tilt(e / eta_f), np.maximum(a, 1e-300 * (a == 0)), b)
    gain = mass @ ((best - 1) * e - eta_f * f(best)) + eta_f * model.divergence.budget
    return gain if eta_f > 0 else np.inf, best


def solve_and_audit(kind, seed, n, columns):
    """Return whether a random problem's solve converged, its false claims, and what it was."""
    rng = np.random.default_rng([seed, KINDS.index(kind), n])
    (problem, names), model = random_problem(rng, n, columns), random_model(kind, rng, n)
    solution = (kcmc.upper_bound if seed % 2 else kcmc.lower_bound)(problem, model)
    shown = repr(model) if model.box is None or model.box.level is not None else kind
    return bool(solution.converged), audit(problem, model, solution), ", ".join([shown, *names])
