"""A trial whose best policy is a small tree, with columns as people have them."""

import numpy as np

import kcmc_jax as kcmc

ROWS = 1000


def clinic(seed=0, rows=ROWS):
    """The drug harms above 70. Up to 70 it helps, but does nothing at an early stage."""
    rng = np.random.default_rng(seed)
    age = rng.choice([30, 50, 70, 71, 85], rows)
    stage = rng.choice(["early", "late", "relapse"], rows)
    arm = rng.choice(["drug", "none"], rows)
    effect = np.select([age > 70, stage == "early"], [-3.0, 0.0], 3.0)
    y = (arm == "drug") * effect + rng.normal(size=rows)
    price = np.where(stage == "relapse", 5.0, 1.0)
    return {"y": y, "arm": arm, "age": age, "stage": stage, "effect": effect, "price": price}


CLINIC = clinic()
ROLES = "y", "arm", ["age", "stage"]
OPTIONS = {"model": kcmc.Tan(1.5), "logging_prob": 0.5, "repeats": 1, "progress": False}
KINDS = {"age": [50, 50, 50, 85], "stage": ["early", "late", "relapse", "late"]}


def learn(table=CLINIC, roles=ROLES, **options):
    return kcmc.learn(table, *roles, **OPTIONS | options)


def analyze(policy, table=CLINIC, **options):
    return kcmc.analyze(table, *ROLES, policy=policy, **OPTIONS | options)


def rows_of(table, rows):
    return {name: column[rows] for name, column in table.items()}
