"""How importance sampling steers trajectories: for each route to failure, a tuned committor and a law of the inputs.

Both are *defensive* mixtures, which are uqflow's own addition to [Chennetier]. A poor committor starves some ways to
fail, and the estimate is then low with a tiny variance. Milder laws beside it keep those ways in the sample. The shares
are judgements: what goes to the milder laws is nearly lost if the committor is good.
"""

from __future__ import annotations

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from uqflow.pdmp.committor import Graph
from uqflow.pdmp.input_laws import InputMixture, InputSpace, ProductLaw
from uqflow.pdmp.routes import Route, Search, inputs_used
from uqflow.pdmp.system import System
from uqflow.pdmp.trajectories import Policy, Trajectories
from uqflow.pdmp.tuning import Tuning


class _Tilt(NamedTuple):
    """A share of a route's trajectories follows this power of its committor."""

    power: float
    share: float


_MAIN_TILTS = (_Tilt(1.0, share=0.85), _Tilt(0.7, share=0.1), _Tilt(0.4, share=0.04), _Tilt(0.0, share=0.01))
"""For the likeliest route. The power 0 is the true law of the jumps, and bounds every weight."""
_OTHER_TILTS = (_Tilt(1.0, share=0.85), _Tilt(0.5, share=0.15))
"""For the others. Every tilt adds to the cost of every trajectory."""
_FITTED_SHARE, _TRUE_SHARE, _WIDENED_SHARE = 0.75, 0.15, 0.1
"""Of a route's inputs, from each law. The true one bounds the weights, and the widened one visits what the graph has
overlooked."""
_LEAST_TO_TUNE = 30
"""Among several routes, one with fewer trajectories in a round keeps its committor: a lack of failures would then say
nothing against it."""


class Steering:
    """The routes, the likeliest first. Without a ``search`` there is one, and the inputs follow their own law."""

    def __init__(self, system: System, family: str, search: Search | None = None) -> None:
        self.family, self.search = family, search
        self.shares: list[float] = []
        self.tunings: list[Tuning] = []
        self.input_laws: list[InputMixture] = []
        if search is None:
            self.shares.append(1.0)
            self.tunings.append(Tuning(system, Graph(system).family(family)))
            return
        for index, route in enumerate(search.routes):
            # The less likely routes get few trajectories, and only the chain's committor is good with little tuning.
            name = family if index == 0 else "chain"
            self.shares.append(route.share)
            self.tunings.append(Tuning(system, Graph(system, np.array([route.point])).family(name)))
            space = route.law.space
            self.input_laws.append(
                InputMixture.of(
                    (_FITTED_SHARE, route.law), (_TRUE_SHARE, space.true_law()), (_WIDENED_SHARE, space.explorer())
                )
            )

    def policy(self) -> Policy:
        """The mixture to simulate, with the committors as they are tuned so far."""
        committors, shares, routes = [], [], []
        for route, (tuning, route_share) in enumerate(zip(self.tunings, self.shares, strict=True)):
            for tilt in _MAIN_TILTS if route == 0 else _OTHER_TILTS:
                committors.append(tilt.power * tuning.log_committor)
                shares.append(route_share * tilt.share)
                routes.append(route)
        return Policy(np.array(committors), np.array(shares), np.array(routes), self.input_laws)

    def learn(self, paths: Trajectories) -> None:
        """Tune each route's committor on the trajectories that followed it."""
        for route, tuning in enumerate(self.tunings):
            own = paths.routes == route
            if own.all() or own.sum() >= _LEAST_TO_TUNE:
                tuning.learn(paths, own)

    def described(self) -> dict[str, Any]:
        """What a worker needs to steer alike, as JSON. It is part of a chunk's key in the ledger, so keep its form."""
        first, *others = (tuning.theta.tolist() for tuning in self.tunings)
        described = {"family": self.family, "theta": first}
        if self.search:
            described["other_thetas"] = others
            described["reach"] = self.input_laws[0].space.reach
            described["routes"] = [
                [route.point, list(map(asdict, route.law.parts)), route.law.shares, route.share]
                for route in self.search.routes
            ]
        return described

    @classmethod
    def from_description(cls, system: System, described: dict[str, Any]) -> Steering:
        """The inverse of ``described``. The graphs are built again, since they are far larger than their thetas."""
        search = None
        if "routes" in described:
            space = InputSpace(system.inputs, inputs_used(system), described["reach"])
            routes = []
            for point, parts, part_shares, share in described["routes"]:
                law = InputMixture(space, [ProductLaw(**part) for part in parts], part_shares)
                routes.append(Route(point, law, share))
            search = Search(routes)
        steering = cls(system, described["family"], search)
        thetas = [described["theta"], *described.get("other_thetas", [])]
        for tuning, theta in zip(steering.tunings, thetas, strict=True):
            tuning.theta = np.array(theta)
        return steering
