"""A loose frame about one route, for a problem with no target.

A nonlinear flow bends a narrow density into a thin arc, which leaves any Gaussian envelope. With no target only S must
be resolved, and S is smooth across the arc. So the frame is made thick, and particles say how far it must reach.
"""

import numpy as np

from fem_memhorn.flight.swarm import Swarm
from fem_memhorn.frame.planning.alignment import Alignment
from fem_memhorn.frame.planning.envelope import Envelope, Profile, normal_profile
from fem_memhorn.frame.planning.swarm import places_of
from fem_memhorn.gaussian.steering import Steered
from fem_memhorn.geometry.quadratic import Quadratic
from fem_memhorn.geometry.spacing import dual_lengths

THICKENING = 0.25  # of each state's variance, added so that the input's direction is not a thin one
MEMORY = 0.02  # of the horizon, over which covariances are averaged
TAIL = 4.5  # of the thickened standard deviations
STRAY, MARGIN = 1e-3, 1.3  # the frame reaches this many times as far as all but that share of the particles


def loose_envelopes(swarm: Swarm, guess: Steered, alignment: Alignment) -> list[Envelope]:
    """The swarm is at the guess's times. The quadratic that is taken out of S stays the guess's."""
    times, path, followed = swarm.times, guess.path, alignment.followed
    weights = np.exp(-(((times[:, None] - times) / (MEMORY * np.ptp(times))) ** 2) / 2) * dual_lengths(times)
    own = np.array([np.atleast_2d(np.cov(x.T)) for x in swarm.x])
    covariances = np.tensordot(weights / weights.sum(1, keepdims=True), own, 1) * (
        1 + THICKENING * np.eye(len(followed))
    )
    envelopes = []
    for j, mean in enumerate(swarm.x.mean(1)):
        fit = Quadratic(guess.heights[j], followed * path.slopes[j], np.outer(followed, followed) * guess.curvatures[j])
        offset = (mean - path.means[j])[:, None]
        fit = Quadratic(float(fit(offset)[0]), fit.gradient(offset)[:, 0], fit.curvature)
        envelopes.append(Envelope(times[j], mean, covariances[j], fit, []))
    for envelope, places in zip(envelopes, places_of(swarm, envelopes, alignment), strict=True):
        widths = np.where(followed, 1, np.sqrt(envelope.covariance.diagonal()))
        for centre, width, ends in zip(
            places.mean(0), widths, np.quantile(places, [STRAY, 1 - STRAY], 0).T, strict=True
        ):
            reach = centre + MARGIN * (ends - centre)
            envelope.profiles.append([normal_profile(centre, width, TAIL), Profile(reach, np.zeros(2), *reach)])
    return envelopes
