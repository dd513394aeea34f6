"""Envelopes from flown particles. Unlike a grid's density, they have no ripples, and they meet no open ends."""

import numpy as np

from fem_memhorn.flight.particles import Swarm
from fem_memhorn.frame.planning.alignment import Alignment
from fem_memhorn.frame.planning.envelope import Envelope, Profile, normal_profile
from fem_memhorn.frame.planning.placement import deviations, shears
from fem_memhorn.geometry import Quadratic, dual_lengths
from fem_memhorn.routes.gaussian.linearised import Steered
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.deadline import check_deadline

THICKENING = 0.25  # of each state's variance, added so that the input's direction is not a thin one
MEMORY = 0.02  # of the horizon, over which covariances are averaged
LOOSE_TAIL = 4.5  # of the thickened standard deviations
STRAY, MARGIN = 1e-3, 1.3  # the frame reaches this many times as far as all but that share of the particles

PARTS = 6  # Gaussians that are fitted to the particles at each time
FIRST_ROUNDS, ROUNDS = 8, 2  # of that fit; each time starts from the one after it
BEYOND = 1.3  # standard deviations past the last particle, which lies about 3.4 out
THINNEST = 0.3  # of a Gaussian's width along an axis. Nodes are not spent on a filament that is thinner than this
FEWEST = 8  # particles' worth, for a Gaussian to count


def swarm_envelopes(swarm: Swarm, alignment: Alignment) -> list[Envelope]:
    """For a frame with no reference."""
    n, memberships, later = swarm.x.shape[2], _first_memberships(swarm.x), None
    flat, least = Quadratic(0.0, np.zeros(n), np.zeros((n, n))), np.diag(1e-12 * swarm.x[0].var(0))
    envelopes = []
    for t, x in zip(swarm.times, swarm.x, strict=True):
        covariance = np.atleast_2d(np.cov(x.T))
        envelopes.append(Envelope(t, x.mean(0), covariance + np.diag(1e-4 * covariance.diagonal()) + least, flat, []))
    for j, places in reversed(list(enumerate(_places(swarm, envelopes, alignment)))):
        check_deadline()
        origins, units = places.mean(0), places.std(0) + 1e-6 * np.sqrt(least.diagonal())
        z = (places - origins) / units
        for _ in range(FIRST_ROUNDS if later is None else ROUNDS):
            means, covariances, memberships = _fitted(z, memberships)
        means, widths = origins + units * means, units * np.sqrt(covariances.diagonal(0, 1, 2))
        across = np.maximum(units * np.linalg.inv(covariances).diagonal(0, 1, 2) ** -0.5, THINNEST * widths)
        margins = BEYOND * widths[memberships.argmax(0)]
        for k, ends in enumerate(np.c_[(places - margins).min(0), (places + margins).max(0)]):
            envelopes[j].profiles.append([Profile(ends, np.zeros(2), *ends)])
            for part in np.flatnonzero(memberships.sum(1) > FEWEST):
                profile = normal_profile(means[part, k], widths[part, k], 0)
                profile.need *= widths[part, k] / across[part, k]
                envelopes[j].profiles[k].append(profile)
        if later is not None:  # as a Hellinger distance between Gaussians
            counts = memberships.sum(1, keepdims=True) + FEWEST
            moves = memberships @ alignment.space.offsets(later, places) / counts / across
            envelopes[j + 1].change = float(np.sqrt(memberships.mean(1) @ (moves**2).sum(1))) / 2
        later = places
    return envelopes


def add_extents(envelopes: list[Envelope], swarm: Swarm, alignment: Alignment) -> None:
    """Make the frame hold those particles too."""
    times = np.array([envelope.t for envelope in envelopes])
    for envelope, places in zip(envelopes, _places(swarm.at(times), envelopes, alignment), strict=True):
        for profiles, ends in zip(envelope.profiles, np.c_[places.min(0), places.max(0)], strict=True):
            profiles.append(Profile(ends, np.zeros(2), *ends))


def _places(swarm: Swarm, envelopes: list[Envelope], alignment: Alignment) -> list[Floats]:
    """At each time, in the units of a `Profile`. A ring is cut opposite to the particles' mean."""
    found = []
    for x, envelope, shear in zip(swarm.x, envelopes, shears(envelopes, alignment), strict=True):
        check_deadline()
        z = (x - envelope.mean) @ np.linalg.inv(shear).T / deviations(envelope.covariance, shear)
        turn = 2 * np.pi / np.where(alignment.space.periodic, alignment.space.periods, 1)
        middle = np.angle(np.exp(1j * turn * x).sum(0)) / turn * alignment.space.periodic
        found.append(np.where(alignment.followed, z, middle + alignment.space.offsets(x, middle)))
    return found


def _first_memberships(x: Floats) -> Floats:
    """Groups of particles that go much the same way."""
    some = x[np.linspace(0, len(x) - 1, 7).astype(int)]
    z = (some / (some.std(1, keepdims=True) + 1e-300)).swapaxes(0, 1).reshape(x.shape[1], -1)
    centres = z[np.linspace(0, len(z) - 1, PARTS).astype(int)]
    for _ in range(FIRST_ROUNDS):
        memberships = np.eye(PARTS)[:, ((centres**2).sum(1) - 2 * z @ centres.T).argmin(1)]
        centres = memberships @ z / np.maximum(memberships.sum(1, keepdims=True), 1)
    return memberships


def _fitted(z: Floats, memberships: Floats) -> tuple[Floats, Floats, Floats]:
    """One round of expectation and maximisation. Each Gaussian is drawn a little toward the whole."""
    memberships = memberships + 0.1 / len(z)
    counts = memberships.sum(1)
    means = memberships @ z / counts[:, None]
    offsets = z - means[:, None]
    covariances = (memberships[..., None] * offsets).mT @ offsets / counts[:, None, None] + 1e-4 * np.eye(z.shape[1])
    factors = np.linalg.cholesky(covariances)
    whitened = offsets @ np.linalg.inv(factors).mT
    logs = np.log(counts / factors.diagonal(0, 1, 2).prod(1))[:, None]
    logs = logs - np.einsum("kpi,kpi->kp", whitened, whitened) / 2
    odds = np.exp(logs - logs.max(0))
    return means, covariances, odds / odds.sum(0)


def loose_envelopes(swarm: Swarm, guess: Steered, alignment: Alignment) -> list[Envelope]:
    """Thick enough for a thin arc about one route. The swarm is at the guess's times, and the reference is its own."""
    times, path, followed = swarm.times, guess.path, alignment.followed
    weights = np.exp(-(((times[:, None] - times) / (MEMORY * np.ptp(times))) ** 2) / 2) * dual_lengths(times)
    own = np.array([np.atleast_2d(np.cov(x.T)) for x in swarm.x])
    covariances = np.tensordot(weights / weights.sum(1, keepdims=True), own, 1)
    covariances *= 1 + THICKENING * np.eye(len(followed))
    envelopes = []
    for j, mean in enumerate(swarm.x.mean(1)):
        fit = Quadratic(guess.heights[j], followed * path.slopes[j], np.outer(followed, followed) * guess.curvatures[j])
        offset = (mean - path.means[j])[:, None]
        fit = Quadratic(float(fit(offset)[0]), fit.gradient(offset)[:, 0], fit.curvature)
        envelopes.append(Envelope(times[j], mean, covariances[j], fit, []))
    for envelope, places in zip(envelopes, _places(swarm, envelopes, alignment), strict=True):
        widths = np.where(followed, 1, np.sqrt(envelope.covariance.diagonal()))
        reaches = np.quantile(places, [STRAY, 1 - STRAY], 0).T
        for centre, width, ends in zip(places.mean(0), widths, reaches, strict=True):
            reach = centre + MARGIN * (ends - centre)
            envelope.profiles.append([normal_profile(centre, width, LOOSE_TAIL), Profile(reach, np.zeros(2), *reach)])
    return envelopes
