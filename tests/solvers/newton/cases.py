"""Problems with enough rows for a shortcut, of the kinds that mislead a sample of them."""

import numpy as np

import kcmc_jax as kcmc
from tests.designs import DESIGNS, arrays

ROWS, COLUMNS = 4000, 7
WHOLE = kcmc.Newton(screen=False)
KINDS = (*DESIGNS, "sorted", "rare arm", "few values", "exact fit", "few rows weigh")


def awkward(kind, rows=ROWS):
    data = arrays(kind if kind in DESIGNS else "plain", 1, rows, COLUMNS)
    rng, basis = np.random.default_rng(1), data["basis"]
    if kind == "sorted":
        order = np.argsort(data["outcome"] * data["target_prob"] / data["logging_prob"])
        data = {name: column[order] for name, column in data.items()}
    elif kind == "rare arm":
        rare = np.arange(rows) % 700 == 3
        data["logging_prob"][rare], data["target_prob"][rare] = 1e-3, 0.5
        basis[rare, 1:], basis[:, 6] = 0, 500 * rare
    elif kind == "few values":
        # Two thirds of the rows tie at the kink, far more than a band holds.
        data["outcome"] = rng.choice([0, 1, 1, 1, 1, 2], rows)
        data["target_prob"] = data["logging_prob"]
        data["basis"] = np.eye(COLUMNS)[np.sort(rng.integers(COLUMNS, size=rows))]
    elif kind == "exact fit":
        data["outcome"] = 3.0 + (rng.random(rows) < 0.01)
    elif kind == "few rows weigh":
        data["sample_weight"] = 1.0 * (rng.random(rows) < 0.01)
    return kcmc.Problem(**data)
