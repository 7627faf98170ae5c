"""The data, families and penalties that the cases use, as a user would bring them."""

from __future__ import annotations

import pickle
from typing import Any

import numpy as np
import pandas as pd

import hdscore


class Huber(hdscore.families.Family):
    """A user's loss that is no likelihood."""

    name = "huber"

    def loss(self, y: Any, eta: Any) -> Any:
        return np.sqrt(1 + (y - eta) ** 2)

    def gradient(self, y: Any, eta: Any) -> Any:
        return (eta - y) / self.loss(y, eta)

    def hessian(self, y: Any, eta: Any) -> Any:
        return self.loss(y, eta) ** -3


class Counts(hdscore.families.Family):
    """A user's likelihood."""

    name, likelihood = "counts", True

    def loss(self, y: Any, eta: Any) -> Any:
        return np.exp(eta) - y * eta

    def gradient(self, y: Any, eta: Any) -> Any:
        return np.exp(eta) - y

    def hessian(self, y: Any, eta: Any) -> Any:
        return np.exp(eta)

    def mean(self, eta: Any) -> Any:
        return np.exp(eta)


class Softened(hdscore.families.Gaussian):
    """A built-in family whose loss a user has replaced."""

    name = "softened"
    loss, gradient, hessian = Huber.loss, Huber.gradient, Huber.hessian


class Steeper(hdscore.families.Binomial):
    """The logistic loss of twice the predictor, which is still a likelihood."""

    name = "steeper"

    def loss(self, y: Any, eta: Any) -> Any:
        return np.logaddexp(0, 2 * eta) - 2 * y * eta

    def gradient(self, y: Any, eta: Any) -> Any:
        return 2 * (self.mean(eta) - y)

    def hessian(self, y: Any, eta: Any) -> Any:
        return 4 * self.mean(eta) * (1 - self.mean(eta))

    def mean(self, eta: Any) -> Any:
        return (1 + np.tanh(eta)) / 2


class Renamed(hdscore.families.Poisson):
    """A built-in family that keeps its loss."""

    name = "renamed"


class Logarithmic(hdscore.Penalty):
    """A user's penalty."""

    def slope(self, size: Any, lam: Any) -> Any:
        return lam / (1 + size)


def derived(base: type, **members: Any) -> Any:
    """An instance of a subclass with these members, for families that break a rule."""
    return type("Derived", (base,), members)()


def sample(
    family: str = "gaussian", n: int = 96, d: int = 24, extras: str = "", **keywords: Any
) -> pd.DataFrame:
    """Sparse data with uneven columns, a binary ``treat``, and the columns that ``extras`` names.

    The treatment follows x1 and the binary instrument ``nudge``.
    """
    data = hdscore.datasets.make_sparse(n, d, family, seed=n + d, **keywords)
    rng, row = np.random.default_rng([n, d]), np.arange(n)
    columns = list(data.columns[-d:])
    nudge = rng.integers(0, 2, n)
    treat = 1 * (data["x1"] / 2 + 2 * nudge + rng.normal(size=n) > 1)
    data[columns] = (data[columns] + rng.normal(0, 0.3, d)) * rng.uniform(0.5, 2, d)
    offered = {
        "treat": treat,
        "nudge": nudge,
        "site": np.array(["north", "south", "west"])[rng.integers(0, 3, n)],
        "ward": [f"w{k:02}" for k in rng.permutation(n) % 12],
        "sex": np.array(["f", "m"])[rng.integers(0, 2, n)],
        "flag": rng.random(n) < 0.4,
        "firm": row // 8,
        "year": row % 8,
        "family": row // 4,
        "region": row // 8 % 3,
        "pair": row // 2,
        "times": rng.integers(1, 4, n // 4 + 1)[row // 4],
        "weight": rng.uniform(0.5, 2, n // 4 + 1)[row // 4],
        "shift": rng.normal(0, 0.2, n),
        "span": rng.uniform(0.5, 2, n),
        "age": rng.normal(50, 8, n),
        "rare": 1.0 * (rng.permutation(n) < 4),
        "spiky": np.exp(2.5 * rng.normal(size=n)),
    }
    added = {name: offered[name] for name in ["treat", *extras.split()]}
    return pd.concat([data, pd.DataFrame(added)], axis=1)


def holed(data: pd.DataFrame, share: float = 0.06, columns: str = "x1 x2 x4 x6 site") -> Any:
    """The data with that share of these columns' cells missing."""
    absent = np.random.default_rng(1).random(data.shape) < share
    return data.mask(absent & data.columns.isin(columns.split()))


def confounded(data: pd.DataFrame, strength: float = 1.5) -> pd.DataFrame:
    """The data with one hidden factor in every column."""
    factor = strength * noise(data, 2)
    return data.assign(**{name: data[name] + factor for name in data.filter(regex=r"^x\d")})


def episodes(data: pd.DataFrame, changing: bool = True) -> pd.DataFrame:
    """Survival data with each row cut in two. If ``changing``, x5 differs between the pieces."""
    whole = data.assign(subject=np.arange(len(data)), start=0.0)
    first, second = whole.assign(y=whole.y / 2, event=0), whole.assign(start=whole.y / 2)
    if changing:
        second["x5"] += noise(data) * (whole.subject % 2)
    return pd.concat([first, second], ignore_index=True)


def instrumented(
    n: int = 96, d: int = 24, count: int = 4, strength: float = 1.0, extras: str = ""
) -> pd.DataFrame:
    """Linear data with the endogenous ``price`` and ``wage``, and instruments z1, z2, ..."""
    data, rng = sample("gaussian", n, d, extras), np.random.default_rng([n, count, 5])
    z, shock = rng.normal(size=(n, count)), rng.normal(size=n)
    price = strength * (z[:, 0] + z[:, -1] / 2) + data["x1"] / 2 + shock + rng.normal(size=n) / 2
    wage = strength * z[:, count // 2] + shock / 2 + rng.normal(size=n)
    instruments = pd.DataFrame(z, columns=[f"z{k + 1}" for k in range(count)])
    return data.assign(y=data.y - price + shock, price=price, wage=wage).join(instruments)


def noise(data: Any, seed: int = 0) -> np.ndarray:
    """A standard normal value for each row."""
    return np.random.default_rng([seed, 7]).normal(size=len(data))


def copied(value: Any) -> Any:
    """The value after pickling."""
    return pickle.loads(pickle.dumps(value))
