"""Learners, which predict out of fold: the default one, and users' models, behind one interface."""

from kcmc_jax.learners.base import AtDoses, CrossFit, CrossFitter, HazardFit, Learner, Target, Terms
from kcmc_jax.learners.default.in_sample import ScoreLearner, ScoreRegression
from kcmc_jax.learners.default.learner import DefaultLearner, Refit, modelled_arms
from kcmc_jax.learners.default.smoother import Smoother
from kcmc_jax.learners.default.stack import QUICK_FIT
from kcmc_jax.learners.folds import Folds, Splits
from kcmc_jax.learners.users.features import fit_features
from kcmc_jax.learners.users.inputs import depends_on_layout
from kcmc_jax.learners.users.inspection import is_frozen
from kcmc_jax.learners.users.learner import UserLearner
from kcmc_jax.learners.users.messages import describe_fit, model_notes, model_warnings

__all__ = [
    "QUICK_FIT",
    "AtDoses",
    "CrossFit",
    "CrossFitter",
    "DefaultLearner",
    "Folds",
    "HazardFit",
    "Learner",
    "Refit",
    "ScoreLearner",
    "ScoreRegression",
    "Smoother",
    "Splits",
    "Target",
    "Terms",
    "UserLearner",
    "depends_on_layout",
    "describe_fit",
    "fit_features",
    "is_frozen",
    "model_notes",
    "model_warnings",
    "modelled_arms",
]
