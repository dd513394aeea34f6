"""A crowd's field, as further unknowns of the recursion.

At each time and node the field is a state cost δF/δρ, and with a pair drift also a drift. The backward sweep takes it
as given, and the forward sweep's density then says what it should have been. It is stored after the multipliers,
scaled to their units, so that one acceleration and one checkpoint serve both.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_memhorn.runtime.arrays import Floats

RESPONSE_TIME = 1 / 6  # of the horizon: about how long a cost acts on the density, with both its ends held
LEAST_STIFFNESS = 0.1  # in units of λ over that time; it stands in for that of pair terms


class Totals(NamedTuple):
    """Over the horizon."""

    cost: float  # what the crowd's true terms add to the cost, less what the given field has added
    spread: float  # the standard deviation of δF/δρ, which is the scale of the crowd's part in any error
    approximation: float  # the error of the sums over pairs


class Response(NamedTuple):
    """What the sweeps make of a field. The first two are arrays over times and nodes."""

    wanted: Floats  # the field that the density asks for, with its components on a middle axis
    weights: Floats  # the masses, times each time's share of the horizon
    damping: Floats  # at each time, of a step in the cost, if the density would answer it strongly
    totals: Totals

    def packed(self) -> Floats:
        return np.concatenate([np.ravel(part) for part in self])


class Step(NamedTuple):
    """The plain step of a field."""

    update: Floats
    damping: Floats
    weights: Floats
    residual: float  # its length, in units of λ
    gap: float  # between the Lagrangian and the dual


@dataclass
class NodalCrowd:
    times: Floats
    pieces: list[slice]  # of the times, between breaks
    nodes: int
    units: Floats  # for each component, the rise of S that a unit of it is counted as

    @property
    def size(self) -> int:
        return len(self.times) * len(self.units) * self.nodes

    def rows(self, vector: Floats) -> Floats:
        """As (times, components, nodes), for however many times it has."""
        return vector.reshape(-1, len(self.units), self.nodes)

    def fitted(self, vector: Floats) -> Floats:
        """From no field at all, or from one on the same nodes with fewer steps, graded alike."""
        if len(vector) in (0, self.size):
            return vector if len(vector) else np.zeros(self.size)
        rows = self.rows(vector)
        # Piece by piece, since the field may jump at a break.
        steps = np.array([piece.stop - piece.start - 1 for piece in self.pieces])
        earlier = steps * (len(rows) - len(steps)) // steps.sum()
        lasts = np.cumsum(earlier + 1) - 1
        places = np.concatenate(list(map(np.linspace, lasts - earlier, lasts, steps + 1)))
        early = np.minimum(places.astype(int), len(rows) - 2)
        found: Floats = rows[early] + (places - early)[:, None, None] * (rows[early + 1] - rows[early])
        return found.ravel()

    def unpacked(self, packed: Floats) -> Response:
        count = len(self.times)
        wanted, weights, damping, totals = np.split(packed, np.cumsum([self.size, count * self.nodes, count]))
        return Response(self.rows(wanted), weights.reshape(count, -1), damping, Totals(*totals.tolist()))

    def step(self, field: Floats, response: Response, lam: float) -> Step:
        damping = np.ones(response.wanted.shape)
        damping[:, 0] = response.damping[:, None]
        weights, damping = np.broadcast_to(response.weights[:, None], damping.shape).ravel(), damping.ravel()
        miss = response.wanted.ravel() - field
        # Fenchel's gap ½ ∫ δq² / F″, in which the damping tells F″.
        gap = (miss**2 / np.maximum(1 / damping - 1, LEAST_STIFFNESS)) @ weights / (2 * RESPONSE_TIME * lam)
        return Step(damping * miss, damping, weights, math.sqrt((damping * miss) ** 2 @ weights) / lam, float(gap))
