"""Certified bounds on the value of a policy under hidden confounding."""

from kcmc_jax import datasets
from kcmc_jax.analysis import (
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
from kcmc_jax.learning import (
    GaussianPolicy,
    Improvement,
    Learned,
    LogisticPolicy,
    SoftmaxPolicy,
    improve_policy,
    learn_mixture,
    learn_policy,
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
from kcmc_jax.problem import Problem, Solution, Status, Theta
from kcmc_jax.solvers import Newton
from kcmc_jax.analysis.learning import LearnedPolicy, learn, --dry, --help

__all__ = ['--dry', '--help', 'ATE', 'ATT', 'Always', 'Bootstrap', 'Box', 'CrossValidation', 'Discrete', 'Divergence', 'Gaussian', 'GaussianPolicy', 'Hellinger', 'Improvement', 'Inference', 'KL', 'KernelPCA', 'Learned', 'LearnedPolicy', 'LikelihoodRatio', 'Linear', 'LogisticPolicy', 'Newton', 'Neyman', 'Pearson', 'Problem', 'RankSelection', 'Report', 'ReverseKL', 'SoftmaxPolicy', 'Solution', 'Status', 'Tan', 'Theta', 'TotalVariation', 'WeightDiagnostics', 'analyze', 'bootstrap', 'build_basis', 'cross_validate', 'datasets', 'dual_loss', 'from_bandit_feedback', 'implied_gamma', 'improve_policy', 'infer', 'learn', 'learn_mixture', 'learn_policy', 'lipschitz_constant', 'lower_bound', 'select_rank', 'specification_error', 'upper_bound', 'weight_diagnostics']
