"""Randomised trials of 1,000 rows whose best policies are known."""

import datetime as dt

import numpy as np

import kcmc_jax as kcmc

OPTIONS = {
    "model": kcmc.Tan(1.2),
    "baseline": kcmc.Always(0),
    "logging_prob": 0.5,
    "features": (),
    "steps": 60,
    "progress": False,
}


def in_euros(amounts):
    swap = str.maketrans(".,", ",.")
    return [f"{amount:,.1f}".removesuffix(".0").translate(swap) + " €" for amount in amounts]


def by_price():
    """The treatment helps above 2,000 € and harms below. Prices and days are German text."""
    rng = np.random.default_rng(0)
    price, t = rng.integers(1000, 7000, 1000) / 2, rng.integers(2, size=1000)
    days = [dt.date(2024, 1, 1) + dt.timedelta(int(k)) for k in rng.integers(90, size=1000)]
    y = t * np.where(price > 2000, 3, -3) + rng.normal(size=1000)
    return {"y": y, "t": t, "price": in_euros(price), "day": [f"{x:%d/%m/%Y}" for x in days]}


def by_age():
    """The effect is 1 below 60, and −5 above."""
    rng = np.random.default_rng(0)
    age, noise, t = rng.uniform(20, 80, 1000), rng.normal(size=1000), rng.integers(2, size=1000)
    y = t * np.where(age < 60, 1, -5) + 0.3 * rng.normal(size=1000)
    return {"y": y, "t": t, "age": age, "noise": noise, "young": age < 60}
