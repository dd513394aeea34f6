"""Envelopes from flown particles. Unlike a grid's density, they have no ripples, and they meet no open ends."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from fem_memhorn.flight.particles import Swarm
from fem_memhorn.frame.planning.alignment import Alignment
from fem_memhorn.frame.planning.envelope import Envelope, Profile, guessed_fit, times_of
from fem_memhorn.frame.planning.placement import deviations, shears
from fem_memhorn.geometry import Quadratic, dual_lengths
from fem_memhorn.routes.gaussian.linearised import Steered
from fem_memhorn.routes.search.tails import GAUSSIAN_EXTENT
from fem_memhorn.runtime.arrays import TINY, Floats
from fem_memhorn.runtime.deadline import check_deadline

# Over several routes.
PARTS = 6  # Gaussians that are fitted to the particles at each time
FIRST_ROUNDS = 8  # of that fit
LATER_ROUNDS = 2  # at the other times, each of which starts from the one after it
THINNEST = 0.3  # of a Gaussian's width along an axis. Nodes are not spent on a filament that is thinner than this
FEWEST = 8  # particles' worth, for a Gaussian to count
RIDGE = 1e-4  # of each variance, added so that a covariance can be factorised

# Loosely about one route.
THICKENING = 0.25  # of each state's variance, added so that the input's direction is not a thin one
MEMORY = 0.02  # of the horizon, over which covariances are averaged
OUTLIERS = 1e-3  # of the particles, on each side
MARGIN = 1.3  # the frame reaches this many times as far as all the others


@dataclass(frozen=True)
class Mixture:
    """Gaussians that are fitted to particles. Arrays have a row for each."""

    means: Floats
    widths: Floats  # along each axis
    thicknesses: Floats  # along each axis, with the others held
    memberships: Floats  # of each particle


def swarm_envelopes(swarm: Swarm, alignment: Alignment) -> list[Envelope]:
    """For a frame with no reference."""
    n = swarm.x.shape[2]
    flat = Quadratic(0.0, np.zeros(n), np.zeros((n, n)))
    least_variances = 1e-12 * swarm.x[0].var(0)  # a flow may gather all the particles into a point
    envelopes = []
    for t, x in zip(swarm.times, swarm.x, strict=True):
        covariance = np.atleast_2d(np.cov(x.T))
        covariance = covariance + np.diag(RIDGE * covariance.diagonal()) + np.diag(least_variances)
        envelopes.append(Envelope(t, x.mean(0), covariance, flat, []))

    places = _places(swarm, envelopes, alignment)
    memberships = _first_memberships(swarm.x)
    for j in reversed(range(len(envelopes))):
        check_deadline()
        is_last = j == len(envelopes) - 1
        rounds = FIRST_ROUNDS if is_last else LATER_ROUNDS
        mixture = _fitted(places[j], memberships, rounds, least_unit=1e-6 * np.sqrt(least_variances))
        memberships = mixture.memberships
        envelopes[j].profiles = _mixture_profiles(mixture, places[j])
        if not is_last:
            envelopes[j + 1].change = _change(mixture, alignment.space.offsets(places[j + 1], places[j]))
    return envelopes


def loose_envelopes(swarm: Swarm, guess: Steered, alignment: Alignment) -> list[Envelope]:
    """Thick enough for a thin arc about one route. The swarm is at the guess's times, and the reference is its own."""
    times = swarm.times
    weights = np.exp(-(((times[:, None] - times) / (MEMORY * np.ptp(times))) ** 2) / 2) * dual_lengths(times)
    at_each_time = np.array([np.atleast_2d(np.cov(x.T)) for x in swarm.x])
    covariances = np.tensordot(weights / weights.sum(1, keepdims=True), at_each_time, 1)
    covariances *= 1 + THICKENING * np.eye(swarm.x.shape[2])
    envelopes = []
    for j, mean in enumerate(swarm.x.mean(1)):
        fit = guessed_fit(guess, j, alignment.followed)
        offset = (mean - guess.path.means[j])[:, None]
        about_mean = Quadratic(float(fit(offset)[0]), fit.gradient(offset)[:, 0], fit.curvature)
        envelopes.append(Envelope(times[j], mean, covariances[j], about_mean, []))

    for envelope, places in zip(envelopes, _places(swarm, envelopes, alignment), strict=True):
        centres = places.mean(0)
        widths = np.where(alignment.followed, 1, np.sqrt(envelope.covariance.diagonal()))
        lows, highs = centres + MARGIN * (np.quantile(places, [OUTLIERS, 1 - OUTLIERS], axis=0) - centres)
        envelope.profiles = [
            [Profile.normal(centres[k], widths[k], GAUSSIAN_EXTENT), Profile.even(lows[k], highs[k])]
            for k in range(len(centres))
        ]
    return envelopes


def add_extents(envelopes: list[Envelope], swarm: Swarm, alignment: Alignment) -> None:
    """Make the frame hold those particles too."""
    at_their_times = swarm.at(times_of(envelopes))
    for envelope, places in zip(envelopes, _places(at_their_times, envelopes, alignment), strict=True):
        for profiles, low, high in zip(envelope.profiles, places.min(0), places.max(0), strict=True):
            profiles.append(Profile.even(low, high))


def _places(swarm: Swarm, envelopes: list[Envelope], alignment: Alignment) -> list[Floats]:
    """At each time, in the units of a `Profile`. A ring is cut opposite to the particles' mean."""
    space = alignment.space
    radians = 2 * np.pi / np.where(space.periodic, space.periods, 1)  # in a unit of each state
    found = []
    for x, envelope, shear in zip(swarm.x, envelopes, shears(envelopes, alignment), strict=True):
        check_deadline()
        z = (x - envelope.mean) @ np.linalg.inv(shear).T / deviations(envelope.covariance, shear)
        mean_on_rings = np.angle(np.exp(1j * radians * x).sum(0)) / radians * space.periodic
        found.append(np.where(alignment.followed, z, mean_on_rings + space.offsets(x, mean_on_rings)))
    return found


def _mixture_profiles(mixture: Mixture, places: Floats) -> list[list[Profile]]:
    """The particles say how far each axis reaches, and the Gaussians where it needs nodes."""
    furthest = -ndtri(1 / len(places))  # standard deviations, at which the last of so many particles lies
    margins = (GAUSSIAN_EXTENT - furthest) * mixture.widths[mixture.memberships.argmax(0)]
    lows = (places - margins).min(0)
    highs = (places + margins).max(0)
    found = [[Profile.even(low, high)] for low, high in zip(lows, highs, strict=True)]
    for part in np.flatnonzero(mixture.memberships.sum(1) > FEWEST):
        slants = mixture.widths[part] / mixture.thicknesses[part]
        for k, profiles in enumerate(found):
            upright = Profile.normal(mixture.means[part, k], mixture.widths[part, k], tail=0)
            profiles.append(replace(upright, need=upright.need * slants[k]))
    return found


def _change(mixture: Mixture, moves: Floats) -> float:
    """That those moves of the particles make, as a Hellinger distance between Gaussians."""
    counts = mixture.memberships.sum(1, keepdims=True) + FEWEST
    shifts = mixture.memberships @ moves / counts / mixture.thicknesses
    return float(np.sqrt(mixture.memberships.mean(1) @ (shifts**2).sum(1))) / 2


def _first_memberships(x: Floats) -> Floats:
    """Groups of particles that go much the same way, by k-means on their places at a few times."""
    some = x[np.linspace(0, len(x) - 1, 7).astype(int)]
    z = (some / (some.std(1, keepdims=True) + TINY)).swapaxes(0, 1).reshape(x.shape[1], -1)
    centres = z[np.linspace(0, len(z) - 1, PARTS).astype(int)]
    for _ in range(FIRST_ROUNDS):
        nearest = ((centres**2).sum(1) - 2 * z @ centres.T).argmin(1)
        memberships = np.eye(PARTS)[:, nearest]
        centres = memberships @ z / np.maximum(memberships.sum(1, keepdims=True), 1)
    return memberships


def _fitted(places: Floats, memberships: Floats, rounds: int, least_unit: Floats) -> Mixture:
    """By rounds of expectation and maximisation."""
    origins = places.mean(0)
    units = places.std(0) + least_unit
    z = (places - origins) / units
    for _ in range(rounds):
        means, covariances, memberships = _round(z, memberships)
    widths = units * np.sqrt(covariances.diagonal(0, 1, 2))
    thicknesses = units * np.linalg.inv(covariances).diagonal(0, 1, 2) ** -0.5
    return Mixture(origins + units * means, widths, np.maximum(thicknesses, THINNEST * widths), memberships)


def _round(z: Floats, memberships: Floats) -> tuple[Floats, Floats, Floats]:
    """The Gaussians' means and covariances, and the new memberships."""
    memberships = memberships + 0.1 / len(z)  # each is drawn toward the whole, by a tenth of a particle
    counts = memberships.sum(1)
    means = memberships @ z / counts[:, None]
    offsets = z - means[:, None]
    covariances = (memberships[..., None] * offsets).mT @ offsets / counts[:, None, None] + RIDGE * np.eye(z.shape[1])
    factors = np.linalg.cholesky(covariances)
    whitened = offsets @ np.linalg.inv(factors).mT
    log_heights = np.log(counts / factors.diagonal(0, 1, 2).prod(1))
    logs = log_heights[:, None] - np.einsum("kpi,kpi->kp", whitened, whitened) / 2
    odds = np.exp(logs - logs.max(0))
    return means, covariances, odds / odds.sum(0)
