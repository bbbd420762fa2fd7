"""Certified bounds on the value of a policy under hidden confounding."""

from kcmc_jax import baselines, datasets
from kcmc_jax.analysis import (
    ATC,
    ATE,
    ATT,
    Always,
    Discrete,
    Gaussian,
    Report,
    analyze,
    from_bandit_feedback,
    implied_gamma,
)
from kcmc_jax.bounds import lower_bound, upper_bound
from kcmc_jax.distributed import global_problem, shard_rows
from kcmc_jax.features import KernelPCA, Linear, build_basis
from kcmc_jax.inference import (
    Bootstrap,
    CrossValidation,
    Inference,
    RankSelection,
    WeightDiagnostics,
    bootstrap,
    cross_validate,
    infer,
    lipschitz_constant,
    select_rank,
    specification_error,
    weight_diagnostics,
)
from kcmc_jax.loss import dual_loss
from kcmc_jax.models import (
    KL,
    Box,
    Divergence,
    Hellinger,
    LikelihoodRatio,
    Neyman,
    Pearson,
    ReverseKL,
    Tan,
    TotalVariation,
)
from kcmc_jax.neural import NeuralBound, neural_bound
from kcmc_jax.policy_learning import LearnedPolicy, learn
from kcmc_jax.policy_optimization import (
    GaussianPolicy,
    Improvement,
    Learned,
    LogisticPolicy,
    SoftmaxPolicy,
    improve_policy,
    learn_mixture,
    learn_policy,
)
from kcmc_jax.problem import Problem, Solution, Status, Theta
from kcmc_jax.solvers import LBFGS, Newton, ProximalGradient, Stochastic
from kcmc_jax.streaming import streaming_bound
from kcmc_jax.support.version import __version__ as __version__
from kcmc_jax.support.warning import AnalysisWarning

__all__ = [
    "ATC",
    "ATE",
    "ATT",
    "KL",
    "LBFGS",
    "Always",
    "AnalysisWarning",
    "Bootstrap",
    "Box",
    "CrossValidation",
    "Discrete",
    "Divergence",
    "Gaussian",
    "GaussianPolicy",
    "Hellinger",
    "Improvement",
    "Inference",
    "KernelPCA",
    "Learned",
    "LearnedPolicy",
    "LikelihoodRatio",
    "Linear",
    "LogisticPolicy",
    "NeuralBound",
    "Newton",
    "Neyman",
    "Pearson",
    "Problem",
    "ProximalGradient",
    "RankSelection",
    "Report",
    "ReverseKL",
    "SoftmaxPolicy",
    "Solution",
    "Status",
    "Stochastic",
    "Tan",
    "Theta",
    "TotalVariation",
    "WeightDiagnostics",
    "analyze",
    "baselines",
    "bootstrap",
    "build_basis",
    "cross_validate",
    "datasets",
    "dual_loss",
    "from_bandit_feedback",
    "global_problem",
    "implied_gamma",
    "improve_policy",
    "infer",
    "learn",
    "learn_mixture",
    "learn_policy",
    "lipschitz_constant",
    "lower_bound",
    "neural_bound",
    "select_rank",
    "shard_rows",
    "specification_error",
    "streaming_bound",
    "upper_bound",
    "weight_diagnostics",
]
