"""One call from a table to a policy and its honest bound."""

import warnings
from collections.abc import Hashable, Iterable, Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np

from kcmc_jax.analysis.crossfit import make_folds
from kcmc_jax.analysis.encoder import Encoder
from kcmc_jax.analysis.estimand import read_estimand
from kcmc_jax.analysis.learning.learned import acting_policy
from kcmc_jax.analysis.learning.rule import blank_network
from kcmc_jax.analysis.learning.storage import policy_to_json
from kcmc_jax.analysis.learning.training import Training
from kcmc_jax.analysis.learning.verdict import judge
from kcmc_jax.analysis.pipeline import fitting_context, model_for
from kcmc_jax.analysis.policies import Policy
from kcmc_jax.analysis.settings import Settings
from kcmc_jax.analysis.study import Study, read_study
from kcmc_jax.learning.ascent import STEPS, Ascent
from kcmc_jax.models import LikelihoodRatio, Model, Tan
from kcmc_jax.solvers import Newton, Solver

_GAMMA = 2.0
# Each part fits its own models out of fold, so it needs an arm in more than one of its folds.
_FEWEST_ROWS = 2


def learn(
    data: Any,
    outcome: Hashable,
    treatment: Hashable,
    covariates: Iterable[Hashable],
    *,
    model: Model | None = None,
    baseline: Policy | None = None,
    decide_on: Iterable[Hashable] | None = None,
    hidden: Sequence[int] = (),
    std: float | None = None,
    held_out: float = 0.5,
    optimizer: Any = None,
    steps: int = STEPS,
    propensity: Any = None,
    logging_prob: Any = None,
    features: Any = None,
    estimator: Literal["augmented", "normalized", "plain"] = "augmented",
    folds: int = 5,
    confidence: float = 0.95,
    sample_weight: Any = None,
    cluster: Any = None,
    seed: int = 0,
    subgroup: Any = None,
    outcome_model: Any = None,
    drop_missing: bool = False,
    clip: float | None = None,
    solver: Solver = Newton(),
    progress: bool = True,
) -> Any:
    """Learn the policy whose worst case is best on some rows, and bound its value on the rest.

    A higher outcome is better. It returns a `LearnedPolicy`, or a list of them, one a level, if
    the model holds a list. The arguments not listed here are those of `analyze`.

    Args:
        model: `Tan(2)` by default, and `LikelihoodRatio(2)` for a continuous action.
        baseline: the policy now in use. The gain over it is then maximised, and it is kept unless
            the held-out interval of that gain lies above 0.
        decide_on: the covariates that the policy may read; all by default.
        hidden: the widths of a network's hidden layers. With none the policy is linear.
        std: for a continuous action, the standard deviation of the Gaussian policy.
        held_out: the share of the rows, or of the clusters, kept for the bound.
        optimizer, steps: as in `learn_policy`.

    >>> from kcmc_jax import Always
    >>> from kcmc_jax.datasets import ConfoundedDesign
    >>> data = ConfoundedDesign().sample(1000)
    >>> policy = learn(data, "outcome", "treatment", ["x1", "x2"], model=Tan(3), baseline=Always(0))
    >>> policy.improved, policy.predict({"x1": [0.5], "x2": [0.0]}).tolist()
    (False, [0])
    """
    settings = Settings(
        features, estimator, folds, confidence, seed, outcome_model, clip, solver, progress
    )
    ascent, continuous = Ascent(optimizer, steps, solver, progress), std is not None
    blank_network(0, None if continuous else (0, 1), std, hidden)
    if baseline is not None:
        baseline = acting_policy(baseline)
        _check_baseline(baseline, continuous)
    study = read_study(
        data,
        outcome=outcome,
        treatment=treatment,
        covariates=covariates,
        continuous=continuous,
        inputs=None if baseline is None else baseline._inputs(),
        propensity=propensity,
        logging_prob=logging_prob,
        sample_weight=sample_weight,
        cluster=cluster,
        subgroup=subgroup,
        drop_missing=drop_missing,
    )
    encoder = _policy_encoder(study, decide_on)
    if baseline is not None:
        read_estimand(study, baseline)
    if model is None:
        model = LikelihoodRatio(_GAMMA) if continuous else Tan(_GAMMA)
    first, second = _split(study, held_out, settings)
    record = {
        "baseline": None if baseline is None else repr(baseline),
        "decide_on": encoder.names,
        "hidden": [int(width) for width in hidden],
        "std": std and float(std),
        "steps": ascent.steps,
        "training_rows": len(first),
        "held_out_rows": len(second),
    }

    with fitting_context():
        model_for(study, model)
        path = [model.with_level(x) for x in model.level] if np.ndim(model.level) else [model]
        training, policies = Training.prepare(first, baseline, settings), []
        for each in path:
            fit = training.fit(model_for(first, each), encoder, hidden, std, seed, ascent)
            policies.append(judge(*fit, baseline, second, each, settings, record))
    for message in dict.fromkeys(message for policy in policies for message in policy.warnings):
        warnings.warn(message, stacklevel=2)
    return policies if np.ndim(model.level) else policies[0]


def _check_baseline(baseline: Policy, continuous: bool) -> None:
    """Refuse, before any work, a baseline that could not be returned and saved."""
    policy_to_json(baseline)
    if baseline._continuous and not continuous:
        raise ValueError(
            f"baseline {baseline!r} has a continuous action. Pass std=, the standard deviation of "
            "the policy to be learned."
        )
    if continuous and not baseline._continuous:
        raise ValueError(f"std is for a continuous action, but baseline {baseline!r} chooses arms.")


def _policy_encoder(study: Study, names: Iterable[Hashable] | None) -> Encoder:
    """The encoding of the covariates that the policy reads; a constant one is not among them."""
    known = study.encoder.names
    if names is not None and not isinstance(names, Iterable):
        raise TypeError(f"decide_on must be a list of column names, not {names!r}.")
    chosen = known if names is None else [names] if isinstance(names, str) else list(names)
    for name in chosen:
        study.table.named(name, "decide_on")
        if name not in known:
            raise ValueError(
                f"decide_on names column {name!r}, which is not a covariate. Add it to covariates."
            )
    return Encoder(tuple(x for x in study.encoder.covariates if x.name in chosen and x.center))


def _split(study: Study, share: Any, settings: Settings) -> tuple[Study, Study]:
    """The training rows and the held-out rows. Clusters stay whole, and arms are dealt evenly."""
    if not (isinstance(share, Real) and 0 < float(share) < 1):
        raise ValueError(f"held_out must be a share between 0 and 1, such as 0.5, not {share!r}.")
    place = make_folds(study, study.cluster.max() + 1, settings.seed)
    held = np.floor((place + 1) * float(share)) > np.floor(place * float(share))
    for name, rows in (("training", ~held), ("held-out", held)):
        if (units := len(np.unique(study.cluster[rows]))) < settings.folds:
            raise ValueError(
                f"The {name} part has {units} independent rows or clusters, fewer than folds = "
                f"{settings.folds}. Use more rows, or change held_out."
            )
        if not study.subgroup[rows].any():
            raise ValueError(f"The {name} part holds no row of the subgroup. Use a larger one.")
        counts = np.bincount(study.arm[rows], minlength=study.arm.max() + 1)
        if study.arms is not None and counts.min() < _FEWEST_ROWS:
            raise ValueError(
                f"The arm {study.arms.labels[counts.argmin()]!r}, one of {len(counts):,}, has "
                f"{counts.min()} row(s) in the {name} part. Merge or drop rare arms, or pass std= "
                "if the action is continuous."
            )
    note = f"The bound uses only the {held.sum():,} rows that were held out from learning."
    return study.take(~held), study.take(held).noting(note)
