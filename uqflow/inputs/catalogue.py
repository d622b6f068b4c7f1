"""The laws that a study can name, with their parameters.

Each is four closed forms over ``scipy.special``: the probability of each tail, and its inverse (see ``law.py``). They
are not taken from OpenTURNS, whose quantiles lose the far tail of some laws, where rare events happen: at 1e-16, the
probability beyond its quantile is 200 times too large for a truncated normal law, and 11% off for a Weibull law
(``benchmarks/tails.py``, which shows no such loss for a beta law).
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
"""Components of one input. Each has a name and a column, so a slip of the pen must not ask for billions."""
_ERROR_FACTOR_SCORE = 1.645
"""The normal score of 95%, rounded as the customary definition of an error factor has it."""
Limit = Annotated[Number | None, BeforeValidator(lambda value: None if value in (math.inf, -math.inf) else value)]
"""One end of a truncation. An infinite one is the same as none."""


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

    def check_form(self, *forms: tuple[str, ...]) -> None:
        """Require that exactly one of the alternative sets of parameters was given."""
        given = {name for form in forms for name in form if getattr(self, name) is not None}
        if not any(given == set(form) for form in forms):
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
            cdf=lambda x: (x - a) / width,
            sf=lambda x: (b - x) / width,
            ppf=lambda p: a + p * width,
            isf=lambda q: b - q * width,
            low=a,
            high=b,
        )


class LogUniform(Bounded):
    """Its logarithm is uniform."""

    min: Positive
    """The lower end."""

    def law(self) -> Law:
        a, b, width = self.min, self.max, math.log(self.max) - math.log(self.min)
        return Law(
            cdf=lambda x: np.log(x / a) / width,
            sf=lambda x: np.log(b / x) / width,
            ppf=lambda p: a * np.exp(p * width),
            isf=lambda q: b * np.exp(-q * width),
            low=a,
            high=b,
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
            cdf=lambda x: special.ndtr((x - m) / s),
            sf=lambda x: special.ndtr((m - x) / s),
            ppf=lambda p: m + s * special.ndtri(p),
            isf=lambda q: m - s * special.ndtri(q),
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
        mu, sigma = self._parameters_of_logarithm()
        return Law(
            cdf=lambda x: special.ndtr((np.log(x) - mu) / sigma),
            sf=lambda x: special.ndtr((mu - np.log(x)) / sigma),
            ppf=lambda p: np.exp(mu + sigma * special.ndtri(p)),
            isf=lambda q: np.exp(mu - sigma * special.ndtri(q)),
            low=0,
        ).shifted(self.location)

    def _parameters_of_logarithm(self) -> tuple[float, float]:
        """mu and sigma. The unshifted law has the mean exp(mu + sigma^2 / 2), and (std / mean)^2 = exp(sigma^2) - 1."""
        self.check_form(("mean", "std"), ("mu_log", "sigma_log"), ("mean", "error_factor"))
        if self.mean is None:
            assert self.mu_log is not None and self.sigma_log is not None
            return self.mu_log, self.sigma_log
        mean = self.mean - self.location
        if mean <= 0:
            raise StudyError(f"must be above {self.location:g}, where the law starts", "mean")
        if self.std is None:
            assert self.error_factor is not None
            sigma = math.log(self.error_factor) / _ERROR_FACTOR_SCORE
        else:
            sigma = math.sqrt(math.log1p((self.std / mean) ** 2))
        return math.log(mean) - sigma**2 / 2, sigma


class Triangular(Bounded):
    """A density that rises in a line from min to mode, and falls to max."""

    mode: Number
    """The most likely value."""

    def law(self) -> Law:
        a, b, width = self.min, self.max, self.max - self.min
        if not a <= self.mode <= b:
            raise StudyError(f"must lie between min and max ({a:g} and {b:g})", "mode")
        left, right = (self.mode - a) / width, (b - self.mode) / width

        # Both tails have the same form. Lengths are shares of the width, measured from the tail's own end: the mode is
        # `near` from that end and `far` from the other.
        def mass(t: Array, near: float, far: float) -> Array:
            """The probability within t of the end. Past the mode it is 1 - (1 - t)^2 / far, without the subtraction."""
            past_mode = (t * (2 - t) - near) / far if far > 0 else 1.0
            return np.where(t < near, t * t / near, past_mode)

        def reach(p: Array, near: float, far: float) -> Array:
            """Its inverse. Past the mode it is 1 - sqrt((1 - p) far), likewise."""
            return np.where(p < near, np.sqrt(p * near), (near + p * far) / (1 + np.sqrt((1 - p) * far)))

        return Law(
            cdf=lambda x: mass((x - a) / width, left, right),
            sf=lambda x: mass((b - x) / width, right, left),
            ppf=lambda p: a + width * reach(p, left, right),
            isf=lambda q: b - width * reach(q, right, left),
            low=a,
            high=b,
        )


def _weibull(shape: float, scale: float) -> Law:
    return Law(
        cdf=lambda x: -np.expm1(-((x / scale) ** shape)),
        sf=lambda x: np.exp(-((x / scale) ** shape)),
        ppf=lambda p: scale * (-np.log1p(-p)) ** (1 / shape),
        isf=lambda q: scale * (-np.log(q)) ** (1 / shape),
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
            cdf=lambda x: special.gammainc(k, x / scale),
            sf=lambda x: special.gammaincc(k, x / scale),
            ppf=lambda p: scale * special.gammaincinv(k, p),
            isf=lambda q: scale * special.gammainccinv(k, q),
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
        mode, scale = self._mode_and_scale()
        return Law(
            cdf=lambda x: np.exp(-np.exp((mode - x) / scale)),
            sf=lambda x: -np.expm1(-np.exp((mode - x) / scale)),
            ppf=lambda p: mode - scale * np.log(-np.log(p)),
            isf=lambda q: mode - scale * np.log(-np.log1p(-q)),
        )

    def _mode_and_scale(self) -> tuple[float, float]:
        """The deviation is pi scale / sqrt(6), and the mean is the mode plus Euler's constant times the scale."""
        self.check_form(("mode", "scale"), ("mean", "std"))
        if self.mode is not None and self.scale is not None:
            return self.mode, self.scale
        assert self.mean is not None and self.std is not None
        scale = self.std * math.sqrt(6) / math.pi
        return self.mean - np.euler_gamma * scale, scale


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
            """The share t of the width that has the probability p, from the end whose parameter is ``near``.

            SciPy can give NaN for a p far below 1e-100. There the leading term, p = t^near / (near B(near, far)), is
            exact.
            """
            share = special.betaincinv(near, far, p)
            leading_term = np.exp((np.log(p * near) + special.betaln(near, far)) / near)
            return np.where(np.isnan(share), leading_term, share)

        return Law(
            cdf=lambda x: special.betainc(self.alpha, self.beta, (x - a) / width),
            sf=lambda x: special.betainc(self.beta, self.alpha, (b - x) / width),
            ppf=lambda p: a + width * inverse(self.alpha, self.beta, p),
            isf=lambda q: b - width * inverse(self.beta, self.alpha, q),
            low=a,
            high=b,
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
            cdf=lambda x: (np.floor(x) - a + 1) / n,
            sf=lambda x: (b - np.floor(x)) / n,
            ppf=lambda p: a + np.ceil(p * n) - 1,
            isf=lambda q: b - np.floor(q * n),
            low=a,
            high=b,
            discrete=True,
            integer=True,
        )


class Discrete(LawOptions):
    """One of a list of numbers or categories."""

    values: Annotated[list[Any], Field(min_length=1)]
    """The numbers, or the labels of the categories."""
    weights: list[NonNegative] | None = None
    """Their probabilities, up to a common factor; by default all equal."""

    def law(self) -> Law:
        weights = [1.0] * len(self.values) if self.weights is None else self.weights
        if len(weights) != len(self.values) or sum(weights) == 0:
            raise StudyError(f"give one weight for each of the {len(self.values)} values, not all zero", "weights")
        for index, value in enumerate(self.values):
            if not isinstance(value, str | int | float) or (isinstance(value, float) and not math.isfinite(value)):
                raise StudyError("expected a finite number or the label of a category", "values", index)
        if not any(isinstance(value, str | bool) for value in self.values):
            return finite_law(self.values, weights)
        if self.truncate:
            raise StudyError("categories have no order to truncate; remove the unwanted values instead", "truncate")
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
