"""A few particles, flown through the same noise with ever shorter steps, and with the chance taken out of their cost.

Under the optimal policy, cost + ∫ ∇S·σ dw − ψ(x1) + S(t0, x0) is the same for every particle, where ψ is the target's
multiplier, with those of any waypoints at their own times. The integral has mean zero under any policy and for any S,
and the means of the other terms can be found apart. So a few particles give the cost as well as a million plain ones.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fem_memhorn.checks.loop import ClosedLoop
from fem_memhorn.errors import InputError
from fem_memhorn.flight.particles import Moment, Normals
from fem_memhorn.geometry import cut_steps
from fem_memhorn.runtime.arrays import Floats

SHOWN_PATHS = 24  # in the pictures
MOST_HALVINGS = 4  # of the steps; each doubles the time that a flight takes

type Derivatives = Callable[[float, Floats], Floats]


@dataclass
class Flight:
    times: Floats
    costs: Floats
    martingale: Floats  # ∫ ∇S·σ dw
    multipliers: Floats  # ψ(x1)
    paths: Floats
    bounced: float  # the share of the particles that met a wall

    @property
    def invariant(self) -> Floats:
        return self.costs + self.martingale - self.multipliers


@dataclass
class Subsample:
    """Used on rank 0 alone."""

    loop: ClosedLoop
    derivatives: Derivatives
    multiplier: Callable[[Floats], Floats]  # from the places at each condition
    starts: Floats
    seed: list[int]

    def flights(self, times: Floats, is_enough: Callable[[Flight, Flight], bool]) -> list[Flight]:
        """The steps are halved until the last two flights are enough."""
        found: list[Flight] = []
        for halvings in range(MOST_HALVINGS + 1):
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    found.append(self._fly(times, halvings))
            except InputError:  # steps too long for a stiff drift throw particles to infinity
                if halvings >= MOST_HALVINGS - 1:
                    raise
                found.clear()
            if len(found) > 1 and is_enough(*found[-2:]):
                break
        return found

    def _fly(self, times: Floats, halvings: int) -> Flight:
        times = cut_steps(times, 2**halvings)
        martingale = np.zeros(len(self.starts))
        bounced = np.zeros(self.starts.shape, bool)
        paths = [self.starts[:SHOWN_PATHS]]
        for early, late in itertools.pairwise(self.loop.fly(self.starts, times, self._normals(halvings))):
            martingale += self._martingale(early, late)
            paths.append(late.x[:SHOWN_PATHS].copy())
            bounced |= late.x != late.unreflected
        bounced[:, self.loop.problem.periodic] = False  # a seam is no wall
        bounced_share = float(bounced.any(1).mean())
        return Flight(times, late.cost, martingale, self.multiplier(late.places), np.array(paths), bounced_share)

    def _normals(self, halvings: int) -> Normals:
        """Of the same Brownian paths, however often their steps are halved."""
        whole, *bridges = (np.random.default_rng([*self.seed, depth]) for depth in range(halvings + 1))
        waiting: list[Floats] = []

        def normals(p: int) -> Floats:
            if not waiting:
                waiting.extend(_split(whole.standard_normal((len(self.starts), p)), bridges))
            return waiting.pop(0)

        return normals

    def _martingale(self, early: Moment, late: Moment) -> Floats:
        """What one step's noise adds to S, to second order, less its mean. S is read before the noise is known."""
        dt = late.t - early.t
        derivatives = self.derivatives(early.t + dt / 2, early.x + dt / 2 * early.velocity)
        i, j = np.triu_indices(early.x.shape[1])
        squares = late.kick[:, i] * late.kick[:, j] - dt * late.diffusion[:, i, j]
        taylor_terms = np.hstack([late.kick, squares * np.where(i == j, 0.5, 1)])
        martingale: Floats = np.einsum("ki,ki->k", derivatives, taylor_terms)
        return martingale


def _split(normals: Floats, streams: list[np.random.Generator]) -> Iterator[Floats]:
    """The same Brownian increment in two halves for each stream, as standard normal numbers."""
    if not streams:
        yield normals
        return
    bridge = streams[0].standard_normal(normals.shape)
    for sign in (1, -1):
        yield from _split((normals + sign * bridge) / math.sqrt(2), streams[1:])
