"""The density of a dose given the covariates, which is also called the generalised propensity.

The default mixes two location-scale models: one of the dose itself, and one of its normal scores,
which suits a skewed, positive or bounded dose. Each has a flexible mean and spread, fitted out of
fold, and takes its shape from its residuals.
"""

from dataclasses import dataclass, replace

import numpy as np

from kcmc_jax.intake import Data
from kcmc_jax.learners import DefaultLearner, Learner, Target, UserLearner, describe_fit
from kcmc_jax.learners.normal_scores import NormalScores, untied_dose
from kcmc_jax.support.normal import normal_density
from kcmc_jax.support.threads import parallel_map

# Added to a residual's size, in units of the mean size, so that its logarithm has no long tail.
_LOG_FLOOR = 0.05
# That floor flattens the fit, so it is raised to the one of these powers that fits best.
_POWERS = np.linspace(0, 1.6, 17)
_MIXTURE_STEPS = 100
_TINY = 1e-300


@dataclass(frozen=True, kw_only=True)
class LocationScale:
    """The model transform(T) = mean(X) + scale(X)·ε, with ε of a shape of its own."""

    transform: NormalScores
    mean: np.ndarray
    scale: np.ndarray
    shape: NormalScores

    def __call__(self, doses: np.ndarray) -> np.ndarray:
        mean = self.mean[:, None]
        scale = self.scale[:, None]
        residual = (self.transform(doses) - mean) / scale
        return self.shape.density(residual) / scale * self.transform.slope(doses)


@dataclass(frozen=True, kw_only=True)
class Density:
    """A mixture of location-scale models, on one split of the rows."""

    models: list[LocationScale]
    shares: np.ndarray
    off_spike: np.ndarray  # each row's chance of a dose that is no spike

    def __call__(self, doses: np.ndarray) -> np.ndarray:
        """The density at `doses` (n, Q). It is 0 beyond all that was seen on rows like each."""
        pairs = zip(self.shares, self.models, strict=True)
        return self.off_spike[:, None] * sum(share * model(doses) for share, model in pairs)


@dataclass(frozen=True, kw_only=True)
class DensityFit:
    """Each repeat's density, and its value at the doses taken; at a spike, the chance of one."""

    densities: list[Density]
    taken: list[np.ndarray]
    learners: tuple[Learner, ...]
    parameters: float  # the effective number in the mean


def fit_density(learner: DefaultLearner, users: UserLearner | None = None) -> DensityFit:
    """Fit the default density, or one around the mean of the user's regressor."""
    data = learner.data
    dose = untied_dose(data)
    weight = data.weight * data.off_spike
    transforms = {"the dose": NormalScores.linear(dose, weight)}
    if users is None and (scores := NormalScores.unless_normal(dose, weight)):
        transforms["its normal scores"] = scores
    found = parallel_map(lambda x: _location_scale(learner, users, x, dose), transforms.values())
    densities = []
    taken = []
    records = []
    for k, off_spike in enumerate(_off_spike(learner)):
        models = [each[k] for each, _ in found]
        own = np.column_stack([model(dose[:, None]) for model in models])
        shares = _mixture_shares(own[data.off_spike], weight[data.off_spike])
        densities.append(Density(models=models, shares=shares, off_spike=off_spike))
        taken.append(np.where(data.off_spike, off_spike * (own @ shares), 1 - off_spike))
        records.append([np.average(-np.log(own + _TINY), 0, weight), shares])
    losses, shares = np.mean(records, axis=0).tolist()
    names = [f"location and scale of {name}" for name in transforms]
    return DensityFit(
        densities=densities,
        taken=taken,
        learners=tuple(map(Learner, names, losses, shares)),
        parameters=float(np.dot(shares, [parameters for _, parameters in found])),
    )


def fit_normal_density(data: Data, users: UserLearner | None) -> tuple[np.ndarray, str]:
    """A normal density at the doses taken, around a line or the user's regression; and its name."""
    if users is None or data.covariates.shape[1] == 0:
        mean = linear_mean(data)
        source = "a linear mean, in sample"
    else:
        mean = _users_means(users)[0]
        source = f"its mean from {describe_fit(users.model)}"
    std = check_dose_varies(data, mean)
    return normal_density(data.action, mean, std), f"normal with constant variance and {source}"


def check_dose_varies(data: Data, mean: np.ndarray) -> float:
    """Return the dose's standard deviation about a fitted mean, and refuse one of 0."""
    std = np.sqrt(data.mean((data.action - mean) ** 2))
    if not std > 1e-9 * data.action.std():
        raise ValueError(
            f"The covariates determine the treatment {data.treatment_name!r} exactly, so the logs "
            "say nothing of any other action."
        )
    return float(std)


def linear_mean(data: Data) -> np.ndarray:
    x = np.column_stack([np.ones(len(data)), data.covariates])
    root = np.sqrt(data.weight)
    return x @ np.linalg.lstsq(root[:, None] * x, root * data.action)[0]


def _users_means(users: UserLearner) -> list[np.ndarray]:
    """Each repeat's mean of the dose under the user's regressor."""
    target = Target(values=users.data.action, known=users.data.off_spike)
    return [means[:, 0] for means in users.predict(target).means]


def _location_scale(
    learner: DefaultLearner, users: UserLearner | None, transform: NormalScores, dose: np.ndarray
) -> tuple[list[LocationScale], float]:
    """Each repeat's model of the transformed dose, and the parameters in its mean."""
    data = learner.data
    target = transform(dose)
    weight = data.weight * data.off_spike
    if users is None or not learner.has_columns:
        means, parameters = _regress(learner, target)
    else:
        predicted = _users_means(users)
        check_dose_varies(data, predicted[0])
        means = list(map(transform, predicted))
        parameters = 0.0
    size = np.abs(target - np.mean(means, axis=0))
    size /= np.average(size, weights=weight)
    log_scales, _ = _regress(replace(learner, boost=False), np.log(size + _LOG_FLOOR))
    models = []
    for mean, log_scale in zip(means, log_scales, strict=True):
        scale = _best_power(log_scale, np.abs(target - mean), weight)
        noise = (target - mean) / scale
        shape = NormalScores.unless_normal(noise, weight) or NormalScores.linear(noise, weight)
        models.append(LocationScale(transform=transform, mean=mean, scale=scale, shape=shape))
    return models, parameters


def _regress(learner: DefaultLearner, values: np.ndarray) -> tuple[list[np.ndarray], float]:
    """Each repeat's means, and the effective number of parameters."""
    data = learner.data
    if not learner.has_columns:
        mean = np.average(values, weights=data.weight * data.off_spike)
        return [np.full(len(data), mean)] * len(learner.splits.repeats), 0
    fit = learner.predict(Target(values=values, known=data.off_spike))
    return [means[:, 0] for means in fit.means], fit.parameters


def _best_power(log_scale: np.ndarray, size: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The power of the fitted scale under which the residuals are likeliest, by Laplace's law."""
    centred = np.clip(log_scale - np.average(log_scale, weights=weight), -5, 5)
    power = min(_POWERS, key=lambda power: weight @ (size * np.exp(-power * centred)))
    return np.exp(power * centred)


def _off_spike(learner: DefaultLearner) -> list[np.ndarray]:
    """Each repeat's chance of a dose that is no spike."""
    data = learner.data
    if data.off_spike.all() or not learner.has_columns:
        share = np.average(data.off_spike, weights=data.weight)
        return [np.full(len(data), share)] * len(learner.splits.repeats)
    target = Target(values=data.off_spike, known=np.ones(len(data), bool), binary=True)
    return [means[:, 0] for means in learner.predict(target).means]


def _mixture_shares(densities: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The shares of greatest held-out likelihood, by the EM algorithm on at most 20,000 rows."""
    every = -(-len(weight) // 20_000)
    densities = densities[::every] + _TINY
    mass = weight[::every] / weight[::every].sum()
    shares = np.full(densities.shape[1], 1 / densities.shape[1])
    for _ in range(_MIXTURE_STEPS):
        shares = shares * (mass / (densities @ shares) @ densities)
    return shares
