"""Rare-event problems whose probabilities are known in closed form or by quadrature. Each fails where it is >= 0.

PUBLISHED holds those of [ElMasri2022] and, for four-branch, [Bouafia]. OWN holds shapes that those papers do not try.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import integrate, special, stats

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
sf, cdf, pdf = stats.norm.sf, stats.norm.cdf, stats.norm.pdf


@dataclass(frozen=True)
class Problem:
    dimension: int
    margin: Callable
    """Takes points (n, dimension) of the inputs' own space to values (n,)."""
    exact: float
    """The probability; or, for a method that gives one, the mean or quantile."""
    law: dict = field(default_factory=lambda: NORMAL)
    """Of every input, as a study gives it."""
    dependence: dict = field(default_factory=dict)
    """The study's `correlation` or `copulas`."""

    def disguised(self):
        """The same probability, after a random rotation of the inputs and a monotone change of the output."""
        turn = stats.ortho_group.rvs(self.dimension, random_state=0)
        return replace(self, margin=lambda x: np.expm1(np.arcsinh(self.margin(x @ turn)) * 2))


def integral(function, low=-12, high=12):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-9, limit=300)[0]


def linear(d):
    return Problem(d, lambda x: x.sum(axis=1) - 3 * np.sqrt(d), sf(3))


def parabola(d):
    return Problem(d, lambda x: x[:, 0] - 3 * x[:, 1] ** 2 - 3, 2.8913e-4)


def four_branch(d, b):
    """Four half-spaces at the distance b, on both sides of two orthogonal diagonals."""

    def margin(x):
        first, second = x[:, : d // 2].sum(axis=1), x[:, d // 2 :].sum(axis=1)
        return (np.abs(first) + np.abs(second)) / np.sqrt(d) - b

    return Problem(d, margin, 1 - (1 - 2 * sf(b)) ** 2)


def portfolio(x):
    """The count of 100 debtors who default, less 26. They share a normal factor and a gamma one, and counts tie."""
    gamma = special.gammaincinv(6, np.clip(special.ndtr(x[:, 1:2]), 1e-300, 1 - 1e-16)) / 6
    strains = (0.25 * x[:, :1] + 3 * np.sqrt(1 - 0.25**2) * x[:, 2:]) / np.sqrt(gamma)
    return (strains >= 5).sum(axis=1) - 26.0


PUBLISHED = {
    "linear 100": linear(100),
    "linear 300": linear(300),
    "parabola 100": parabola(100),
    "parabola 300": parabola(300),
    "narrow": Problem(100, lambda x: x[:, 0] - 25 * x[:, 1] ** 2 - 30 * x[:, 2] ** 2 - 1, 1.5086e-3),
    "portfolio": Problem(102, portfolio, 1.8242e-3),
    "four-branch 3.5": four_branch(50, 3.5),
    "four-branch 5": four_branch(100, 5),
}
RANK_OF_A_HALF = 6 / np.pi * np.arcsin(0.25)
"""The rank correlation of two normal inputs whose linear one is 0.5."""
EQUAL = {"correlation": [[f"x[{i}]", f"x[{j}]", RANK_OF_A_HALF] for i in range(6) for j in range(i)]}
LOGNORMAL = {"distribution": "lognormal", "mu_log": 0, "sigma_log": 0.5}
UNIFORM = {"distribution": "uniform", "min": 0, "max": 1}
CLAYTON = {"copulas": {"all": {"copula": "clayton", "inputs": "x", "theta": 2}}}
OWN = {
    "plane at 1e-2, 2": Problem(2, lambda x: x[:, 0] - x[:, 1] - 3.29, sf(3.29 / 2**0.5)),
    "plane at 1e-8, 10": Problem(10, lambda x: x.sum(axis=1) / 10**0.5 - 5.612, sf(5.612)),
    "concave, 2": Problem(
        2, lambda x: x[:, 0] + 0.25 * x[:, 1] ** 2 - 5, integral(lambda t: pdf(t) * sf(5 - 0.25 * t * t))
    ),
    "wavy, 2": Problem(
        2, lambda x: x[:, 0] + np.sin(3 * x[:, 1]) - 4.5, integral(lambda t: pdf(t) * sf(4.5 - np.sin(3 * t)))
    ),
    "hyperbola, 2": Problem(2, lambda x: x.prod(axis=1) - 10, integral(lambda t: 2 * pdf(t) * sf(10 / t), 0.1)),
    "series of 5": Problem(5, lambda x: x.max(axis=1) - 4.2, 1 - cdf(4.2) ** 5),
    "parallel of 5": Problem(5, lambda x: x.min(axis=1) - 1.3, sf(1.3) ** 5),
    "3 out of 8": Problem(8, lambda x: np.sort(x, axis=1)[:, -3] - 2.3, stats.binom.sf(2, 8, sf(2.3))),
    "kinked wedge, 3": Problem(
        3, lambda x: x[:, 0] - 2 * np.abs(x[:, 1]) - 3.5, integral(lambda t: 2 * pdf(t) * sf(3.5 + 2 * t), 0)
    ),
    "misleading slope, 2": Problem(2, lambda x: np.maximum(0.2 * (x[:, 0] - 6), 5 * (x[:, 1] - 3.9)), sf(6) + sf(3.9)),
    "island, 4": Problem(4, lambda x: 1 - ((x - 2) ** 2).sum(axis=1), stats.ncx2.cdf(1, 4, 16)),
    "outside a sphere, 10": Problem(10, lambda x: (x**2).sum(axis=1) - 42, stats.chi2.sf(42, 10)),
    "sum of exponentials, 20": Problem(
        20, lambda x: x.sum(axis=1) - 45, stats.gamma.sf(45, 20), {"distribution": "exponential", "rate": 1}
    ),
    "product of lognormals, 8": Problem(8, lambda x: x.prod(axis=1) - 500, sf(np.log(500) / 2**0.5), LOGNORMAL),
    "correlated parallel, 6": Problem(
        6,
        lambda x: x.min(axis=1) - 2.5,
        integral(lambda t: pdf(t) * sf((2.5 - t * 0.5**0.5) / 0.5**0.5) ** 6),
        NORMAL,
        EQUAL,
    ),
    "Clayton corner, 3": Problem(3, lambda x: 1e-4 - x.max(axis=1), (3e8 - 2) ** -0.5, UNIFORM, CLAYTON),
    "outside a sphere, 100": Problem(100, lambda x: (x**2).sum(axis=1) - 170, stats.chi2.sf(170, 100)),
    "series of 100": Problem(100, lambda x: x.max(axis=1) - 4.8, 1 - cdf(4.8) ** 100),
}
SMOOTH = ["plane at 1e-2, 2", "concave, 2", "hyperbola, 2", "island, 4", "product of lognormals, 8"]
"""Those that kriging can learn from a few hundred runs."""


def asian(x):
    """The discounted payoff of a call on the mean of 100 prices [ElMasri2022, equation 3.13]."""
    start, strike, rate, volatility, maturity = 50, 55, 0.05, 0.1, 0.5
    step = maturity / x.shape[1]
    log_returns = (rate - volatility**2 / 2) * step + volatility * np.sqrt(step) * x
    prices = start * np.exp(np.cumsum(log_returns, axis=1))
    return np.exp(-rate * maturity) * np.maximum(prices.mean(axis=1) - strike, 0)


ASIAN = Problem(100, asian, 1.87e-2)
