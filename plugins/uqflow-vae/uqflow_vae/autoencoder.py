"""A variational autoencoder with two latent dimensions, and the Gaussian mixture that its decoder makes.

As in [Bouafia, chapter 2], an encoder gives each point x (d,) a normal law q(z | x) of latent points, a decoder gives
each z a normal law p(x | z), and the prior p(z) is a mixture of Gaussians. After a start as a plain autoencoder, all
three are trained to maximise the evidence lower bound

    E[log p(x | z) + log p(z) - log q(z | x)],    with z drawn from q(z | x).

Decoding draws of the prior then gives a mixture that resembles the points, and whose density is known exactly.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

LATENT, DECODED = 2, 300
"""The latent dimensions and the Gaussians of the mixture, as in [Bouafia, chapter 3]."""
HIDDEN, PRIOR_PARTS = 32, 24
"""Units in each hidden layer, and Gaussians in the prior: several for each of a few failure regions. Both are small,
since a level has only hundreds of seeds."""
LEAST_LOG_VARIANCE = -3.0
"""Of the decoder, on standardised points. Without a floor its variances collapse, and training ends in NaN."""
ROWS, _BATCH = 1024, 64
"""The points are resampled to one size, so that JAX compiles once. Each step of training takes a batch of them."""
_LEAST_SCALE = 0.05
"""An input that hardly varies among the points is not stretched by more than 20."""
_FIRST_WEIGHTS, _FIRST_ENCODED_LOG_VARIANCE, _FIRST_PRIOR_LOG_VARIANCE = 0.5, -2, -1.0
"""The first weights keep tanh unsaturated. The latent laws start narrow, so that separate regions start apart."""
_PRETRAINING_DIVISOR = 4
"""Pre-training takes a quarter as many steps as training, since the principal plane is already a good start."""
_RATE, _RATE_START = 0.01, 1.02
"""Adam's learning rate falls in a line from 1.02 to 0.02 of this, so that the last steps settle."""
_MEAN_UPDATE, _SQUARE_UPDATE, _EPSILON = 0.1, 0.01, 1e-7
"""Adam's 1 - beta1, 1 - beta2 and epsilon. The squares remember 100 steps, as a training has only hundreds."""


class Parameters(NamedTuple):
    """All that is trained. Each network is a linear map plus a correction by one hidden layer, which starts at 0."""

    down: Any
    """(d, LATENT)"""
    encoder_in: Any
    encoder_bias: Any
    encoder_out: Any
    """(HIDDEN, 2 LATENT): the corrections to the mean, and then to the log variance."""
    decoder_in: Any
    decoder_bias: Any
    decoder_out: Any
    up: Any
    """(LATENT, d)"""
    spread: Any
    """(d,): the decoder's log variances, before their floor."""
    pseudo_inputs: Any
    """(PRIOR_PARTS, d), for the VampPrior."""
    prior_means: Any
    prior_log_variances: Any
    """(PRIOR_PARTS, LATENT), for the free mixture."""


class _Normals(NamedTuple):
    """Normal laws with independent coordinates, one to a row."""

    means: jax.Array
    log_variances: jax.Array

    def log_density(self, x: jax.Array) -> jax.Array:
        """Up to a constant."""
        return -0.5 * ((x - self.means) ** 2 * jnp.exp(-self.log_variances) + self.log_variances).sum(axis=-1)

    def draw(self, key: jax.Array) -> jax.Array:
        return self.means + jnp.exp(self.log_variances / 2) * jax.random.normal(key, self.means.shape)


class _AdamState(NamedTuple):
    parameters: Parameters
    mean: Parameters
    square: Parameters


def _encode(p: Parameters, x: jax.Array) -> _Normals:
    linear = x @ p.down
    correction = jnp.tanh(linear @ p.encoder_in + p.encoder_bias) @ p.encoder_out
    return _Normals(linear + correction[:, :LATENT], correction[:, LATENT:] + _FIRST_ENCODED_LOG_VARIANCE)


def _decode(p: Parameters, z: jax.Array) -> _Normals:
    """The means lie in a plane, and all share their variances (d,).

    With more freedom it learns the points' noise, which every input then multiplies into the acceptance ratio.
    """
    plane = z + jnp.tanh(z @ p.decoder_in + p.decoder_bias) @ p.decoder_out
    return _Normals(plane @ p.up, LEAST_LOG_VARIANCE + jax.nn.softplus(p.spread - LEAST_LOG_VARIANCE))


def _prior(p: Parameters, vamp: bool) -> _Normals:
    """Its equally likely parts. The VampPrior's are the encodings of learnt pseudo-inputs; the other's are free."""
    return _encode(p, p.pseudo_inputs) if vamp else _Normals(p.prior_means, p.prior_log_variances)


def _reconstruction_loss(p: Parameters, x: jax.Array, key: jax.Array) -> jax.Array:
    return ((_decode(p, _encode(p, x).means).means - x) ** 2).sum(axis=1).mean() / 2


def _evidence_loss(p: Parameters, x: jax.Array, key: jax.Array, vamp: bool) -> jax.Array:
    """Minus the evidence lower bound, from one latent draw for each point."""
    encoded = _encode(p, x)
    z = encoded.draw(key)
    log_prior = jax.nn.logsumexp(_prior(p, vamp).log_density(z[:, None]), axis=1)
    return -(_decode(p, z).log_density(x) + log_prior - encoded.log_density(z)).mean()


def _adam(loss: Callable[..., jax.Array], p: Parameters, x: jax.Array, key: jax.Array, steps: int) -> Parameters:
    """Minimise a loss on random batches of the points, in one compiled loop."""

    def step(state: _AdamState, turn: tuple[jax.Array, jax.Array]) -> tuple[_AdamState, None]:
        count, own_key = turn
        batch = x[jax.random.randint(own_key, (_BATCH,), 0, len(x))]
        gradient = jax.grad(loss)(state.parameters, batch, jax.random.fold_in(own_key, 1))
        mean = jax.tree.map(lambda m, g: m + _MEAN_UPDATE * (g - m), state.mean, gradient)
        # A plain average over the first steps takes the place of Adam's correction for starting at 0.
        square_update = jnp.maximum(_SQUARE_UPDATE, 1 / count)
        square = jax.tree.map(lambda s, g: s + square_update * (g * g - s), state.square, gradient)
        rate = _RATE * (_RATE_START - count / steps)
        moved = jax.tree.map(lambda v, m, s: v - rate * m / (jnp.sqrt(s) + _EPSILON), state.parameters, mean, square)
        return _AdamState(moved, mean, square), None

    zeros = jax.tree.map(jnp.zeros_like, p)
    turns = jnp.arange(1.0, steps + 1), jax.random.split(key, steps)
    last, _ = jax.lax.scan(step, _AdamState(p, zeros, zeros), turns)
    return last.parameters


@partial(jax.jit, static_argnames=("vamp", "steps"))
def _fit(p: Parameters, x: jax.Array, key: jax.Array, vamp: bool, steps: int) -> _Normals:
    """Train, and decode draws of the prior, evenly from its parts."""
    pretraining_key, training_key, drawing_key, _ = jax.random.split(key, 4)
    p = _adam(_reconstruction_loss, p, x, pretraining_key, steps // _PRETRAINING_DIVISOR)
    p = p._replace(pseudo_inputs=x[:PRIOR_PARTS], prior_means=_encode(p, x[:PRIOR_PARTS]).means)
    p = _adam(partial(_evidence_loss, vamp=vamp), p, x, training_key, steps)
    prior, parts = _prior(p, vamp), jnp.arange(DECODED) % PRIOR_PARTS
    return _decode(p, _Normals(prior.means[parts], prior.log_variances[parts]).draw(drawing_key))


def _first_parameters(x: NDArray[Any], rng: np.random.Generator) -> Parameters:
    """An autoencoder that projects the points on their principal plane."""
    plane = np.zeros((LATENT, x.shape[1]))
    principal = np.linalg.svd(x, full_matrices=False).Vh[:LATENT]
    plane[: len(principal)] = principal  # with one input there is only one direction
    return Parameters(
        down=plane.T,
        encoder_in=_FIRST_WEIGHTS * rng.standard_normal((LATENT, HIDDEN)),
        encoder_bias=_FIRST_WEIGHTS * rng.standard_normal(HIDDEN),
        encoder_out=np.zeros((HIDDEN, 2 * LATENT)),
        decoder_in=_FIRST_WEIGHTS * rng.standard_normal((LATENT, HIDDEN)),
        decoder_bias=_FIRST_WEIGHTS * rng.standard_normal(HIDDEN),
        decoder_out=np.zeros((HIDDEN, LATENT)),
        up=plane,
        spread=np.zeros(x.shape[1]),
        pseudo_inputs=x[:PRIOR_PARTS],
        prior_means=np.zeros((PRIOR_PARTS, LATENT)),
        prior_log_variances=np.full((PRIOR_PARTS, LATENT), _FIRST_PRIOR_LOG_VARIANCE),
    )


def decoded_mixture(
    points: NDArray[Any], vamp: bool, steps: int, rng: np.random.Generator
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The means (DECODED, d) of Gaussians that together resemble the points (n, d), and their shared deviations."""
    centre, scale = points.mean(axis=0), np.maximum(points.std(axis=0), _LEAST_SCALE)
    x = ((points - centre) / scale)[rng.integers(len(points), size=ROWS)]
    first = jax.tree.map(jnp.float32, _first_parameters(x, rng))
    decoded = _fit(first, jnp.float32(x), jax.random.key(int(rng.integers(2**31))), vamp, steps)
    means = centre + scale * np.asarray(decoded.means, dtype=float)
    return means, scale * np.exp(np.asarray(decoded.log_variances, dtype=float) / 2)
