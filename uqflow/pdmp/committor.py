"""Approximations of the committor, the chance of failing before the horizon, on the graph of regimes.

The true committor depends on the variables and on time too [Chennetier, equation 3]. These depend on the regime v
alone. Each is a family, log xi(v) = features(v) . theta, whose theta ``tuning`` then improves. A poor one costs
variance, and never biases the estimate. A regime is *critical* if it fails with no further jump.

**hitting_time** is the family of [Chennetier, equation 4]. With rho(v) the mean number of steps in which a random walk
on the graph reaches a critical regime,

    log xi(v) = -sum_i theta_i rho(v)^i

**chain** is uqflow's own. The regimes are taken for a Markov chain with constant rates Q, in which a critical regime
fails at the rate k(v), and the mission ends at the rate 1 / horizon. Conditioning on the first event gives its chance
c(v) of failing:

    (k(v) + 1 / horizon + sum_w Q(v, w)) c(v) = k(v) + sum_w Q(v, w) c(w)
    log xi(v) = theta_1 log c(v) + theta_2 [v is critical]

benchmarks/processes.py compares the two.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from uqflow.errors import StepError
from uqflow.numerics.arrays import Array
from uqflow.pdmp.courses import phase_starts, undisturbed_course
from uqflow.pdmp.regimes import modes_of, shifts
from uqflow.pdmp.state import State
from uqflow.pdmp.system import System

MAX_REGIMES = 1 << 18
"""Those of 18 components with two states. Time and memory grow with the regimes times the jumps."""

# The chain's rates.
_SHORTEST_COURSE = 1e-5
"""As a share of the horizon. A condition that holds at once counts as taking so long, so that its rate is finite."""
_LEAST_ESCAPES = 1e-12
_MOST_ESCAPES = 30
"""The bounds of the rate of escape from a critical regime, times its delay. They avoid 0 / 0 and an overflow."""

# Solving the chain.
_DIRECT_UP_TO = 2000
"""Regimes. The factors of a larger graph fill in, and their cost goes as the cube of its size."""
_MOST_SWEEPS = 3000
_SWEEP_TOLERANCE = 1e-5
"""Jacobi's iteration stops once no chance grows by this share. A rough committor is enough, so it may stop sooner."""
_SAFEST = 1e-6
"""A regime's chance is taken for at least this share of the first regime's, since the graph may overlook a way to
fail..."""
_SAFEST_WITHOUT_ROUTE = 1e-12
"""...or for at least this, if the first regime's is 0."""

# The random walk.
_WALK_START = (4.0, 2.0, 2.0)
"""The first theta, for rho to the powers 1, 2 and 3. It makes the furthest regime e^8, about 3,000, times safer than a
critical one. It is a guess for tuning to correct."""
_WALK_LEAK = 1e-9
"""The walk also ends with this chance at each step, so that a regime with no way to failure has a finite time."""
_ISOLATED = 1e-3
"""It is added to each degree on the right-hand side, so that a regime with no edge is far from failure, not at it."""
_MOST_WALK_ITERATIONS = 2000
"""Of the conjugate gradients. It only bounds the cost."""


class Family(NamedTuple):
    """Committors log xi = features @ theta."""

    features: Array
    """(regimes, d)."""
    theta: Array
    """(d,). The one to start from."""


class _Exits(NamedTuple):
    """How each of N regimes is left."""

    rates: Array
    """(N, edges). The edges are the random jumps, and then each forced jump's success and failure on demand."""
    fails: Array
    """(N,). Whether its course ends in failure."""
    pace: Array
    """(N,). One over the duration of its course."""


class Graph:
    """The regimes, the typical rates between them, and the rate at which each ends in failure.

    By default the inputs are at their medians. With ``points`` of the inputs it holds a separate copy of the regimes
    for each, one after the other: N = points x regimes in all.
    """

    def __init__(self, system: System, points: Array | None = None) -> None:
        self.system = system
        start = _every_regime(system, points)
        size = len(start.time)
        exits = _exits_over_phases(system, start)
        sources, edges = np.nonzero(exits.rates)
        targets = sources + _edge_shifts(system)[edges]
        self.rates = sparse.csr_array((exits.rates[sources, edges], (sources, targets)), shape=(size, size))
        """(N, N). Q, with nothing on its diagonal."""
        self.critical = exits.fails
        """(N,). Those that fail by themselves, and those that the study names."""
        if system.critical:
            self.critical = exits.fails | (system.columns(start, [system.critical])[:, 0] != 0)
        # A critical regime fails after its delay T unless it escapes first, at the rate r, to one that is not critical.
        # The constant rate k gives the same chance if k / (k + r) = exp(-r T), that is k = r / (exp(r T) - 1).
        escape = np.maximum(self.rates @ (~self.critical).astype(float), _LEAST_ESCAPES * exits.pace)
        failure_rates = escape / np.expm1(np.minimum(escape / exits.pace, _MOST_ESCAPES))
        self.failure_rates = np.where(self.critical, failure_rates, 0)
        """(N,). k."""

    def chances(self) -> Array:
        """(points, regimes). The chain's chances of failing, c."""
        regimes = self.system.regimes
        diagonal = self.failure_rates + 1 / self.system.horizon + self.rates.sum(axis=1)
        points = len(diagonal) // regimes
        if points * regimes**3 <= _DIRECT_UP_TO**3:
            chances = linalg.spsolve(sparse.csc_array(sparse.diags_array(diagonal) - self.rates), self.failure_rates)
        else:
            chances = self._chances_by_jacobi(diagonal)
        return np.maximum(chances, 0).reshape(-1, regimes)

    def _chances_by_jacobi(self, diagonal: Array) -> Array:
        """It adds only positive terms, so the smallest chances keep their digits. A Krylov method would lose them."""
        chances = self.failure_rates / diagonal
        for _ in range(_MOST_SWEEPS):
            previous = chances
            chances = (self.failure_rates + self.rates @ previous) / diagonal
            if (chances - previous <= _SWEEP_TOLERANCE * chances).all():
                break
        return chances

    def hitting_times(self) -> Array:
        """(N,). rho, over its largest value.

        The walk goes to any neighbour with the same chance, along an edge or against it. So rho is 0 at a critical
        regime, and elsewhere degree(v) rho(v) - sum of its neighbours' rho = degree(v), which is a symmetric system.
        """
        links = (self.rates + self.rates.T > 0).astype(float)
        safe = np.flatnonzero(~self.critical)
        times = np.zeros(len(self.critical))
        if not safe.size:
            return times
        degrees = links.sum(axis=1)[safe]
        matrix = sparse.diags_array(degrees * (1 + _WALK_LEAK) + _WALK_LEAK) - links[safe][:, safe]
        times[safe], _ = linalg.cg(matrix, degrees + _ISOLATED, maxiter=_MOST_WALK_ITERATIONS)
        return times / times.max()

    def family(self, name: str) -> Family:
        """The committors of "chain" or "hitting_time", for a graph at one point of the inputs."""
        if not self.critical.any():
            raise StepError("no regime leads to failure by itself; name those that come nearest under 'critical'")
        if name == "chain":
            return Family(np.column_stack([log_chances(self.chances())[0], self.critical]), np.array([1.0, 0.0]))
        powers = np.arange(1, len(_WALK_START) + 1)
        return Family(-(self.hitting_times()[:, None] ** powers), np.array(_WALK_START))


def log_chances(chances: Array) -> Array:
    """The logarithms of the chances (points, regimes), with a floor, so that no jump is all but forbidden."""
    first = chances[:, :1]
    return np.log(np.maximum(chances, np.where(first > 0, _SAFEST * first, _SAFEST_WITHOUT_ROUTE)))


def _every_regime(system: System, points: Array | None) -> State:
    """A state at time 0 for every regime at the first point, then at the second, and so on."""
    at_points = system.initial(1) if points is None else system.starting_at(points, np.ones(len(points), dtype=bool))
    every = np.arange(len(at_points.time) * system.regimes)
    start = at_points.take(every // system.regimes)
    start.modes[:] = modes_of(system, every % system.regimes)
    return start


def _edge_shifts(system: System) -> Array:
    """(edges,). What each edge of ``_Exits`` adds to a regime's number."""
    edges = list(system.random)
    for jump in system.forced:
        edges += [jump, jump._replace(target=jump.other)]
    return shifts(system, edges)


def _exits(system: System, start: State) -> _Exits:
    """The exits that the courses from these states show. A forced jump after a time T counts as a rate of 1 / T."""
    course = undisturbed_course(system, start)
    fails = course.conditions[:, 0]
    pace = 1 / np.maximum(course.duration, _SHORTEST_COURSE * system.horizon)
    columns = [course.rates]
    for jump, is_due in zip(system.forced, course.conditions[:, 1:].T, strict=True):
        rate = np.where(is_due & ~fails, pace, 0)
        columns += [rate * (1 - jump.miss), rate * jump.miss]
    return _Exits(np.column_stack(columns), fails, pace)


def _exits_over_phases(system: System, start: State) -> _Exits:
    """The exits from time 0, with those that only a later phase shows.

    A later rate counts for the share of the mission that is left, and a later failure is delayed by the wait for it.
    """
    rates, fails, pace = _exits(system, start)
    for time in phase_starts(system):
        later = _exits(system, start.at(start.variables, np.full(len(start.time), time)))
        rates = np.where(rates > 0, rates, later.rates * (1 - time / system.horizon))
        pace = np.where(later.fails & ~fails, 1 / (time + 1 / later.pace), pace)
        fails = fails | later.fails
    return _Exits(rates, fails, pace)
