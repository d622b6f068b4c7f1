"""The laws that a study can name, with their parameters.

They are closed forms over ``scipy.special``. OpenTURNS' quantiles lose the far tail of truncated, Weibull and beta
laws (``benchmarks/tails.py``), which is where rare events happen, and ``scipy.stats`` takes a second to load.
"""

from __future__ import annotations

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator
from scipy import special

from uqflow.errors import StudyError
from uqflow.inputs.law import Law, finite_law
from uqflow.numerics.arrays import Array
from uqflow.options import Count, Integer, NonNegative, Number, Options, Positive

MAX_VECTOR = 100_000
Limit = Annotated[Number | None, BeforeValidator(lambda value: None if value in (math.inf, -math.inf) else value)]


class LawOptions(Options):
    """What every law takes."""

    distribution: str
    truncate: Annotated[list[Limit], Field(min_length=2, max_length=2)] | None = None
    """[low, high], both included; null leaves a side open. The parameters describe the law before truncation."""
    size: Annotated[Count, Field(le=MAX_VECTOR)] | None = None
    """Makes the input a vector of this many independent components."""
    unit: str = ""
    """Shown beside the input's values."""
    description: str = ""
    """Shown in the report."""

    def law(self) -> Law:
        """The law before truncation."""
        raise NotImplementedError

    def form(self, *forms: tuple[str, ...]) -> int:
        """Which of the alternative sets of parameters was given."""
        given = {name for form in forms for name in form if getattr(self, name) is not None}
        for index, form in enumerate(forms):
            if given == set(form):
                return index
        choices = "; or ".join(" and ".join(form) for form in forms)
        raise StudyError(f"a {self.distribution} law takes {choices}")


class Bounded(LawOptions):
    min: Number
    """The lower end."""
    max: Number
    """The upper end."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not 0 < self.max - self.min < math.inf:
            raise StudyError(f"max must be above min ({self.min:g}); for a constant write the number alone", "max")
        return self


class HalfLine(LawOptions):
    location: Number = 0
    """Where the law starts: it is shifted by this much."""


class Uniform(Bounded):
    """Uniform between min and max."""

    def law(self) -> Law:
        a, b, width = self.min, self.max, self.max - self.min
        return Law(
            lambda x: (x - a) / width,
            lambda x: (b - x) / width,
            lambda p: a + p * width,
            lambda q: b - q * width,
            a,
            b,
        )


class LogUniform(Bounded):
    """Its logarithm is uniform."""

    min: Positive
    """The lower end."""

    def law(self) -> Law:
        a, b, width = self.min, self.max, math.log(self.max) - math.log(self.min)
        return Law(
            lambda x: np.log(x / a) / width,
            lambda x: np.log(b / x) / width,
            lambda p: a * np.exp(p * width),
            lambda q: b * np.exp(-q * width),
            a,
            b,
        )


class Normal(LawOptions):
    """The Gaussian law."""

    mean: Number
    """The mean."""
    std: Positive
    """The standard deviation."""

    def law(self) -> Law:
        m, s = self.mean, self.std
        return Law(
            lambda x: special.ndtr((x - m) / s),
            lambda x: special.ndtr((m - x) / s),
            lambda p: m + s * special.ndtri(p),
            lambda q: m - s * special.ndtri(q),
            normal=(m, s),
        )


class LogNormal(HalfLine):
    """Its logarithm is normal. Give mean and std; or mu_log and sigma_log; or mean and error_factor."""

    mean: Number | None = None
    """The mean of the input itself, location included."""
    std: Positive | None = None
    """The standard deviation of the input itself."""
    mu_log: Number | None = None
    """The mean of the natural logarithm."""
    sigma_log: Positive | None = None
    """The standard deviation of the natural logarithm."""
    error_factor: Annotated[Number, Field(gt=1)] | None = None
    """The 95% quantile over the median: sigma_log = ln(error_factor) / 1.645."""

    def law(self) -> Law:
        self.form(("mean", "std"), ("mu_log", "sigma_log"), ("mean", "error_factor"))
        mu, sigma = self.mu_log or 0.0, self.sigma_log or 0.0
        if self.mean is not None:
            if (mean := self.mean - self.location) <= 0:
                raise StudyError(f"must be above {self.location:g}, where the law starts", "mean")
            if self.error_factor:
                sigma = math.log(self.error_factor) / 1.645
            elif self.std:
                sigma = math.sqrt(math.log1p((self.std / mean) ** 2))
            mu = math.log(mean) - sigma**2 / 2
        return Law(
            lambda x: special.ndtr((np.log(x) - mu) / sigma),
            lambda x: special.ndtr((mu - np.log(x)) / sigma),
            lambda p: np.exp(mu + sigma * special.ndtri(p)),
            lambda q: np.exp(mu - sigma * special.ndtri(q)),
            low=0,
        ).shifted(self.location)


class Triangular(Bounded):
    """A density that rises in a line from min to mode, and falls to max."""

    mode: Number
    """The most likely value."""

    def law(self) -> Law:
        a, b, width = self.min, self.max, self.max - self.min
        if not a <= self.mode <= b:
            raise StudyError(f"must lie between min and max ({a:g} and {b:g})", "mode")
        left, right = (self.mode - a) / width, (b - self.mode) / width

        def mass(t: Array, near: float, far: float) -> Array:
            """Within a share t of the width from one end, when the mode is a share ``near`` from it."""
            return np.where(t < near, t * t / near, (t * (2 - t) - near) / far if far else 1.0)

        def reach(p: Array, near: float, far: float) -> Array:
            return np.where(p < near, np.sqrt(p * near), (near + p * far) / (1 + np.sqrt((1 - p) * far)))

        return Law(
            lambda x: mass((x - a) / width, left, right),
            lambda x: mass((b - x) / width, right, left),
            lambda p: a + width * reach(p, left, right),
            lambda q: b - width * reach(q, right, left),
            a,
            b,
        )


def _weibull(shape: float, scale: float) -> Law:
    return Law(
        lambda x: -np.expm1(-((x / scale) ** shape)),
        lambda x: np.exp(-((x / scale) ** shape)),
        lambda p: scale * (-np.log1p(-p)) ** (1 / shape),
        lambda q: scale * (-np.log(q)) ** (1 / shape),
        low=0,
    )


class Shaped(HalfLine):
    shape: Positive
    """The shape parameter."""
    scale: Positive
    """The scale, in the input's unit."""


class Weibull(Shaped):
    """Survives x with probability exp(-(x / scale)^shape)."""

    def law(self) -> Law:
        return _weibull(self.shape, self.scale).shifted(self.location)


class Gamma(Shaped):
    """The gamma law, with mean shape * scale."""

    def law(self) -> Law:
        k, scale = self.shape, self.scale
        return Law(
            lambda x: special.gammainc(k, x / scale),
            lambda x: special.gammaincc(k, x / scale),
            lambda p: scale * special.gammaincinv(k, p),
            lambda q: scale * special.gammainccinv(k, q),
            low=0,
        ).shifted(self.location)


class Exponential(HalfLine):
    """The exponential law, with mean 1 / rate."""

    rate: Positive
    """Events per unit of the input."""

    def law(self) -> Law:
        return _weibull(1, 1 / self.rate).shifted(self.location)


class Gumbel(LawOptions):
    """Gumbel's law of maxima. Give mode and scale; or mean and std."""

    mode: Number | None = None
    """The most likely value."""
    scale: Positive | None = None
    """The scale, in the input's unit."""
    mean: Number | None = None
    """The mean."""
    std: Positive | None = None
    """The standard deviation."""

    def law(self) -> Law:
        self.form(("mode", "scale"), ("mean", "std"))
        scale = self.scale or (self.std or 0) * math.sqrt(6) / math.pi
        mode = self.mode if self.mode is not None else (self.mean or 0) - np.euler_gamma * scale
        return Law(
            lambda x: np.exp(-np.exp((mode - x) / scale)),
            lambda x: -np.expm1(-np.exp((mode - x) / scale)),
            lambda p: mode - scale * np.log(-np.log(p)),
            lambda q: mode - scale * np.log(-np.log1p(-q)),
        )


class Beta(Bounded):
    """The beta law, stretched from min to max."""

    min: Number = 0
    """The lower end."""
    max: Number = 1
    """The upper end."""
    alpha: Positive
    """The exponent at min, plus one."""
    beta: Positive
    """The exponent at max, plus one."""

    def law(self) -> Law:
        a, b, width = self.min, self.max, self.max - self.min

        def inverse(near: float, far: float, p: Array) -> Array:
            share = special.betaincinv(near, far, p)  # gives up near 1e-100, where the leading term is exact
            return np.where(np.isnan(share), np.exp((np.log(p * near) + special.betaln(near, far)) / near), share)

        return Law(
            lambda x: special.betainc(self.alpha, self.beta, (x - a) / width),
            lambda x: special.betainc(self.beta, self.alpha, (b - x) / width),
            lambda p: a + width * inverse(self.alpha, self.beta, p),
            lambda q: b - width * inverse(self.beta, self.alpha, q),
            a,
            b,
        )


class Integers(LawOptions):
    """Whole numbers from min to max, both included, all as likely."""

    min: Integer
    """The smallest value."""
    max: Integer
    """The largest value."""

    def law(self) -> Law:
        a, b, n = self.min, self.max, self.max - self.min + 1
        if n < 1:
            raise StudyError(f"must be at least min ({a})", "max")
        return Law(
            lambda x: (np.floor(x) - a + 1) / n,
            lambda x: (b - np.floor(x)) / n,
            lambda p: a + np.ceil(p * n) - 1,
            lambda q: b - np.floor(q * n),
            a,
            b,
            discrete=True,
            integer=True,
        )


class Discrete(LawOptions):
    """One of a list of numbers or words."""

    values: Annotated[list[Any], Field(min_length=1)]
    """The numbers or words."""
    weights: list[NonNegative] | None = None
    """Their probabilities, up to a common factor; by default all equal."""

    def law(self) -> Law:
        weights = [1.0] * len(self.values) if self.weights is None else self.weights
        if len(weights) != len(self.values) or not sum(weights):
            raise StudyError(f"give one weight for each of the {len(self.values)} values, not all zero", "weights")
        for index, value in enumerate(self.values):
            if not isinstance(value, str | int | float) or (isinstance(value, float) and not math.isfinite(value)):
                raise StudyError("expected a finite number or a word", "values", index)
        if not any(isinstance(value, str | bool) for value in self.values):
            return finite_law(self.values, weights)
        if self.truncate:
            raise StudyError("words have no order to truncate; remove the unwanted values instead", "truncate")
        labels = tuple(dict.fromkeys(self.values))
        return finite_law([labels.index(value) for value in self.values], weights, labels)


LAWS: dict[str, type[LawOptions]] = {
    "uniform": Uniform,
    "loguniform": LogUniform,
    "normal": Normal,
    "lognormal": LogNormal,
    "triangular": Triangular,
    "weibull": Weibull,
    "gamma": Gamma,
    "exponential": Exponential,
    "gumbel": Gumbel,
    "beta": Beta,
    "integer": Integers,
    "discrete": Discrete,
}
