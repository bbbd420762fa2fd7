"""The works that a paragraph of methods may cite."""

import re
from typing import NamedTuple


class Work(NamedTuple):
    authors: str
    year: int
    title: str
    source: str

    def __str__(self) -> str:
        """As it is cited in a sentence."""
        first, *others = re.split(", | and ", self.authors)
        return f"{f'{first} et al.' if len(others) > 1 else self.authors}, {self.year}"

    def in_full(self) -> str:
        return f"{self.authors} ({self.year}). {self.title}. {self.source}."


_JASA = "Journal of the American Statistical Association"

AIPW = Work(
    "Robins, Rotnitzky and Zhao",
    1994,
    "Estimation of regression coefficients when some regressors are not always observed",
    f"{_JASA} 89, 846-866",
)
CENSORING = Work(
    "Robins and Rotnitzky",
    1992,
    "Recovery of information and adjustment for dependent censoring using surrogate markers",
    "In AIDS Epidemiology: Methodological Issues, 297-331",
)
CROSS_FITTING = Work(
    "Chernozhukov, Chetverikov, Demirer, Duflo, Hansen, Newey and Robins",
    2018,
    "Double/debiased machine learning for treatment and structural parameters",
    "The Econometrics Journal 21, C1-C68",
)
DOUBLY_SHARP = Work(
    "Dorn, Guo and Kallus",
    2021,
    "Doubly-valid/doubly-sharp sensitivity analysis for causal inference with unmeasured "
    "confounding",
    "arXiv:2112.11449",
)
FRAMEWORK = Work(
    "Ishikawa, He and Kanamori",
    2023,
    "A convex framework for confounding robust inference",
    "arXiv:2309.12450",
)
IMPUTATION = Work("Rubin", 1987, "Multiple Imputation for Nonresponse in Surveys", "Wiley")
IMPUTATION_FREEDOM = Work(
    "Barnard and Rubin",
    1999,
    "Small-sample degrees of freedom with multiple imputation",
    "Biometrika 86, 948-955",
)
LASTING = Work(
    "Tan",
    2025,
    "Sensitivity models and bounds under sequential unmeasured confounding in longitudinal studies",
    "Biometrika 112, asae044",
)
LINEARIZATION = Work(
    "Binder",
    1983,
    "On the variances of asymptotically normal estimators from complex surveys",
    "International Statistical Review 51, 279-292",
)
MARGINAL_MODEL = Work(
    "Tan",
    2006,
    "A distributional approach for causal inference using propensity scores",
    f"{_JASA} 101, 1619-1637",
)
MEMORYLESS = Work(
    "Bruns-Smith and Zhou",
    2023,
    "Robust fitted-Q-evaluation and iteration under sequentially exogenous unobserved confounders",
    "arXiv:2302.00662",
)
NEGATIVE_CONTROLS = Work(
    "Lipsitch, Tchetgen Tchetgen and Cohen",
    2010,
    "Negative controls: a tool for detecting confounding and bias in observational studies",
    "Epidemiology 21, 383-388",
)
OVERLAP_WEIGHTS = Work(
    "Li, Morgan and Zaslavsky",
    2018,
    "Balancing covariates via propensity score weighting",
    f"{_JASA} 113, 390-400",
)
SEQUENTIAL_REGRESSION = Work(
    "Bang and Robins",
    2005,
    "Doubly robust estimation in missing data and causal inference models",
    "Biometrics 61, 962-973",
)
TRIMMING = Work(
    "Crump, Hotz, Imbens and Mitnik",
    2009,
    "Dealing with limited overlap in estimation of average treatment effects",
    "Biometrika 96, 187-199",
)


def cited_in(paragraph: str) -> list[str]:
    """The full reference of every work that a paragraph cites."""
    works = (work for work in globals().values() if isinstance(work, Work))
    return sorted(work.in_full() for work in works if str(work) in paragraph)
