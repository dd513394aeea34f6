"""Fitting a slope and a curvature to a function's values about a point.

A stencil's points are in units of its own. Its user scales them: by small steps for derivatives, or by a Gaussian's
spread for a regression, which unlike a derivative also sees jumps.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from fem_memhorn.geometry import normal_points
from fem_memhorn.runtime.arrays import Floats

FEWEST_POINTS = 128  # of a regression
POINTS_PER_TERM = 4  # of its quadratic. They come in opposite pairs, and a pair tells the even terms only one thing
LARGEST = 1e100  # a curvature whose square is still far from overflow


@dataclass(frozen=True)
class Stencil:
    """Values have the points on their last axis."""

    points: Floats
    slope_weights: Floats  # (points, states)
    curvature_weights: Floats  # (points, states, states)

    def slopes(self, values: Floats) -> Floats:
        return values @ self.slope_weights

    def curvatures(self, values: Floats, concave_share: float = 0.0) -> Floats:
        """A concave part could make a control problem unbounded, so only that share of it is kept."""
        found = np.tensordot(values, self.curvature_weights, 1)
        is_doubtful = (2 * found.diagonal(0, -2, -1) < abs(found).sum(-1)).any(-1)  # the rest are convex, by Gershgorin
        strengths, directions = np.linalg.eigh(found[is_doubtful].clip(-LARGEST, LARGEST))
        strengths[strengths < 0] *= concave_share
        found[is_doubtful] = directions * strengths[:, None] @ directions.mT
        return found


@functools.cache
def central_differences(states: int) -> Stencil:
    """A step each way along each axis and each diagonal of two axes. The last point is the centre."""
    axes = np.eye(states)
    pairs = list(itertools.combinations(range(states), 2))
    moves = np.vstack([axes, *(axes[i] + axes[j] for i, j in pairs)])
    slopes = np.eye(len(moves), states) / 2
    curvatures = np.zeros((len(moves), states, states))
    curvatures[range(states), range(states), range(states)] = 1
    for diagonal, (i, j) in enumerate(pairs, states):
        # The second difference along a diagonal is those along its two axes, and twice the mixed one.
        curvatures[[diagonal, i, j], i, j] = [0.5, -0.5, -0.5]
        curvatures[:, j, i] = curvatures[:, i, j]
    centre = np.zeros((1, states))
    return Stencil(
        points=np.vstack([moves, -moves, centre]),
        slope_weights=np.vstack([slopes, -slopes, centre]),
        curvature_weights=np.concatenate([curvatures, curvatures, -2 * curvatures.sum(0, keepdims=True)]),
    )


@functools.cache
def regression(states: int) -> Stencil:
    """Least squares under a standard normal density."""
    terms = math.comb(states + 2, 2)
    points = normal_points(max(FEWEST_POINTS, POINTS_PER_TERM * terms), states)
    products = points[:, :, None] * points[:, None] / 2
    even_terms = np.c_[np.ones(len(points)), products.reshape(len(points), -1)]
    # Each mixed product is there twice, and the least-norm solution shares its weight evenly.
    curvature_weights = np.linalg.pinv(even_terms, rtol=1e-10)[1:].T.reshape(products.shape)
    # The points have unit covariance and are symmetric, so the slopes need no solve.
    return Stencil(points, points / len(points), curvature_weights)
