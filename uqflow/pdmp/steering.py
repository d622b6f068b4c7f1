"""How importance sampling steers trajectories: for each route to failure, a tuned committor and a law of the inputs."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from uqflow.pdmp.committor import Graph, Tuning
from uqflow.pdmp.input_laws import InputMixture, InputSpace, ProductLaw
from uqflow.pdmp.routes import Route, Search, inputs_used
from uqflow.pdmp.system import System
from uqflow.pdmp.trajectories import Policy, Trajectories

_MAIN_TILTS = {1.0: 0.85, 0.7: 0.1, 0.4: 0.04, 0.0: 0.01}
"""Powers of the committor, with their shares. A poor committor starves some ways to fail, and the estimate is then low
with a tiny variance. Milder tilts beside it keep those in the sample, and the untilted law bounds every weight."""
_OTHER_TILTS = {1.0: 0.85, 0.5: 0.15}
"""For the less likely routes. Every tilt adds to the cost of every trajectory."""
_FITTED, _TRUE, _WIDENED = 0.75, 0.15, 0.1
"""The shares of a route's inputs from each law. The true one bounds the weights, and the widened one visits what the
graph has overlooked."""
_LEAST_TO_TUNE = 30
"""Among several routes, one with fewer trajectories in a round keeps its committor."""


class Steering:
    def __init__(self, system: System, family: str, search: Search | None = None) -> None:
        """Without a ``search`` there is one route, at the medians, and the inputs follow their own law."""
        self.family, self.search, self.shares = family, search, [1.0]
        self.input_laws: list[InputMixture] = []
        self.tunings: list[Tuning] = []
        if search is None:
            self.tunings.append(Tuning(system, *Graph(system).features(family)))
            return
        self.shares = [route.share for route in search.routes]
        for route in search.routes:
            # The less likely routes get few trajectories, and only the chain's committor is good with little tuning.
            features = Graph(system, np.array([route.point])).features("chain" if self.tunings else family)
            self.tunings.append(Tuning(system, *features))
            true, widened = route.law.space.true_law(), route.law.space.explorer()
            self.input_laws.append(InputMixture.of((_FITTED, route.law), (_TRUE, true), (_WIDENED, widened)))

    def policy(self) -> Policy:
        committors, shares, routes = [], [], []
        for route, (tuning, route_share) in enumerate(zip(self.tunings, self.shares, strict=True)):
            for power, share in (_OTHER_TILTS if route else _MAIN_TILTS).items():
                committors.append(power * (tuning.features @ tuning.theta))
                shares.append(route_share * share)
                routes.append(route)
        return Policy(np.array(committors), np.array(shares), np.array(routes), self.input_laws)

    def learn(self, paths: Trajectories) -> None:
        for route, tuning in enumerate(self.tunings):
            own = paths.routes == route
            if own.all() or own.sum() >= _LEAST_TO_TUNE:
                tuning.learn(paths, own)

    def described(self) -> dict[str, Any]:
        """As JSON holds it, for a worker. It is part of a chunk's key in the ledger."""
        first, *others = (tuning.theta.tolist() for tuning in self.tunings)
        described = {"family": self.family, "theta": first}
        if self.search:
            described |= {"other_thetas": others, "reach": self.input_laws[0].space.reach}
            described["routes"] = [
                [route.point, list(map(asdict, route.law.parts)), route.law.shares, route.share]
                for route in self.search.routes
            ]
        return described

    @classmethod
    def from_description(cls, system: System, described: dict[str, Any]) -> Steering:
        search = None
        if "routes" in described:
            space, routes = InputSpace(system.inputs, inputs_used(system), described["reach"]), []
            for point, parts, shares, share in described["routes"]:
                routes.append(Route(point, InputMixture(space, [ProductLaw(**part) for part in parts], shares), share))
            search = Search(routes)
        steering = cls(system, described["family"], search)
        thetas = [described["theta"], *described.get("other_thetas", [])]
        for tuning, theta in zip(steering.tunings, thetas, strict=True):
            tuning.theta = np.array(theta)
        return steering
