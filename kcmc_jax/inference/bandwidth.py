"""How widely to smooth each row's kinks. Only sums and maxima run over the rows."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from kcmc_jax.problem import Problem

Rows = Float[Array, " n"]

FEW_VALUES = 20
# The interquartile range of a standard normal variable.
_NORMAL_IQR = 1.349


def carries_outcome(problem: Problem) -> Bool[Array, " n"]:
    """Mark the rows whose reward varies with the outcome, which it does not where π is 0."""
    ratio = jnp.abs(problem.ratio)
    return (problem.mass > 0) & (ratio > 1e-6 * (problem.mass @ jnp.minimum(ratio, 1)))


def residual_spread(residual: Rows, problem: Problem) -> Rows:
    """Return the standard deviation of each row's residual, taken to be proportional to |π/p|."""
    active = carries_outcome(problem)
    ratio = jnp.where(active, jnp.abs(problem.ratio), 1)
    # Rows with π near 0 do not count toward the scale, and a huge π/p counts no more than 1.
    importance = active * problem.mass * jnp.minimum(ratio, 1)
    weight = _normalised(importance)
    scale = _robust_deviation(residual / ratio, weight)
    rounding = 100 * jnp.finfo(scale.dtype).eps * (weight @ jnp.abs(problem.outcome))
    scale = _or_one(jnp.maximum(scale, rounding))

    # Where π is 0 the residual is h alone. That is often one number, an atom and not a density.
    idle = _deviation(residual, _normalised(~active * problem.mass))
    atom = 1e-3 * scale * _or_one(importance.sum())
    return jnp.where(active, scale * ratio, jnp.maximum(idle, atom))


def silverman_factor(problem: Problem) -> Float[Array, ""]:
    """Return 0.9·n^(−1/5), with Kish's effective n."""
    weight = _normalised(carries_outcome(problem) * problem.mass)
    return 0.9 * _or_one(weight @ weight) ** 0.2


def has_few_values(problem: Problem) -> Bool[Array, ""]:
    """Tell whether the outcome varies, but over no more than `FEW_VALUES` distinct values."""
    outcome = jnp.where(carries_outcome(problem), problem.outcome, -jnp.inf)

    def next_below(value: Array, _: None) -> tuple[Array, Array]:
        below = jnp.max(jnp.where(outcome < value, outcome, -jnp.inf))
        return below, below

    _, smaller = jax.lax.scan(next_below, outcome.max(), length=FEW_VALUES)
    return jnp.isfinite(smaller[0]) & ~jnp.isfinite(smaller[-1])


def _or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)


def _normalised(weight: Rows) -> Rows:
    return weight / _or_one(weight.sum())


def _deviation(x: Rows, weight: Rows) -> Float[Array, ""]:
    variance = weight @ jnp.where(weight > 0, x - weight @ x, 0) ** 2
    # The root has an infinite slope at 0, which would spoil a branch that is not even taken.
    return jnp.where(variance > 0, jnp.sqrt(_or_one(variance)), 0)


def _robust_deviation(x: Rows, weight: Rows) -> Float[Array, ""]:
    """Silverman's min(sd, IQR/1.349), or the sd alone where an atom fills the quartiles."""
    deviation, quartiles = _deviation(x, weight), _quartiles(x, weight)
    by_quartiles = (quartiles[1] - quartiles[0]) / _NORMAL_IQR
    atom = by_quartiles < 1e-3 * (weight @ jnp.abs(x - quartiles[0]))
    return jnp.where(atom, deviation, jnp.minimum(deviation, by_quartiles))


@jax.custom_jvp
def _quartiles(x: Rows, weight: Rows) -> Float[Array, " 2"]:
    return _bracket_quartiles(x, weight)[1]


@_quartiles.defjvp
def _quartiles_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """A quartile moves with the rows that it falls on."""
    (x, weight), (low, high) = primals, _bracket_quartiles(*primals)
    on = weight[:, None] * ((low < x[:, None]) & (x[:, None] <= high))
    return high, tangents[0] @ (on / _or_one(on.sum(axis=0)))


def _bracket_quartiles(x: Rows, weight: Rows) -> tuple[Float[Array, " 2"], Float[Array, " 2"]]:
    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        # The slack keeps a quartile that falls exactly between two rows from hanging on rounding.
        too_low = weight @ (x[:, None] <= middle) < jnp.array([0.25, 0.75], x.dtype) - 1e-9
        return jnp.where(too_low, middle, low), jnp.where(too_low, high, middle)

    # By Cantelli's inequality the quartiles lie within two standard deviations of the mean.
    mean, reach = weight @ x, jnp.full(2, 2 * _deviation(x, weight))
    return jax.lax.fori_loop(0, 36, halve, (mean - reach, mean + reach))
