"""What the planning needs to know of the density at one time: where it is, and how finely it varies."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from fem_memhorn.frame.geometry.frame import Frame
from fem_memhorn.frame.operator.stencils import gradient
from fem_memhorn.frame.planning.alignment import Alignment
from fem_memhorn.geometry import Lattice, Quadratic, lines_along, middles
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.deadline import check_deadline

TAIL = 4.7  # standard deviations of a Gaussian, beyond which a millionth of the mass lies
KINK = 40.0  # at the jump of a state cost the error is of low order, and nodes pay off more there
HEAVIEST = 1.3  # a tail that seems wider than this, against the whole density, is more likely a ripple
QUANTILE = 3e-4  # the tail is extrapolated from here, or from further in if the grid's own ripples are larger


@dataclass
class Profile:
    """Along one axis. Places are standard deviations from the mean if the axis is followed, and states if not."""

    places: Floats
    need: Floats  # nodes per unit of place, at fineness 1
    low: float
    high: float


@dataclass
class Envelope:
    t: float
    mean: Floats
    covariance: Floats
    fit: Quadratic  # of S, in x − mean along the free states
    profiles: list[list[Profile]]  # for each axis, all that it must hold
    change: float = 0.0  # of the density on its nodes since the last time, as a Hellinger distance


def path_envelopes(
    frame: Frame, read: Callable[[int], tuple[Floats, Floats]], alignment: Alignment, move_cost: float, has_kinks: bool
) -> list[Envelope]:
    """`read(k)` gives the masses and the remainder S′ at the frame's k-th time."""
    envelopes, before = [], None
    for k, (t, row) in enumerate(zip(frame.times, frame.rows, strict=True)):
        check_deadline()
        lattice, (masses, rest) = frame.lattice(row), read(k)
        value = rest + frame.reference(row)(lattice.coordinates)
        envelopes.append(_envelope(t, lattice, masses, value, rest, alignment, move_cost, has_kinks))
        roots = np.sqrt(np.maximum(masses, 0))
        envelopes[-1].change = 0.0 if before is None else float(np.linalg.norm(roots - before))
        before = roots
    return envelopes


def _envelope(
    t: float,
    lattice: Lattice,
    masses: Floats,
    value: Floats,
    rest: Floats,
    alignment: Alignment,
    move_cost: float,
    has_kinks: bool,
) -> Envelope:
    """From the masses and S at the nodes. `rest` is the part of S that the differences act on."""
    z = lattice.coordinates
    mean, covariance = _moments(z, masses)
    free = np.flatnonzero(alignment.followed)
    offsets, block = (z - mean[:, None])[free], np.ix_(free, free)
    weights = np.maximum(masses, 0) / np.maximum(masses, 0).sum()
    slopes = gradient(lattice, value)[free]
    moments = (weights * offsets) @ (slopes - (slopes @ weights)[:, None]).T
    bend = -np.linalg.solve((weights * offsets) @ offsets.T, moments)
    fit = Quadratic(0.0, np.zeros(len(z)), np.zeros(covariance.shape))
    fit.slope[free], fit.curvature[block] = slopes @ weights, (bend + bend.T) / 2
    fit.height = float(masses @ (value - fit(z - mean[:, None])))
    unshear = lattice.unshear
    in_states = Quadratic(fit.height, unshear.T @ fit.slope, unshear.T @ fit.curvature @ unshear)
    deviations = np.sqrt(covariance.diagonal())
    profiles = []
    for k in range(len(z)):
        origin, scale = (mean[k], deviations[k]) if alignment.followed[k] else (-lattice.centre[k], 1.0)
        profiles.append([profile_of(lattice, k, masses, origin, scale, rest / move_cost, KINK * has_kinks)])
    shear = lattice.shear
    return Envelope(t, lattice.centre + shear @ mean, shear @ covariance @ shear.T, in_states, profiles)


def profile_of(
    lattice: Lattice, k: int, masses: Floats, origin: float, scale: float, rest: Floats | None = None, kink: float = 0.0
) -> Profile:
    """Nodes that even out a fourth-order error, from the curvature of √ρ and the fourth difference of S."""
    places, lengths = (lattice.axes[k] - origin) / scale, lattice.lengths[k] / scale
    spacings, wraps = lattice.spacings[k] / scale, bool(lattice.periods[k])
    cube = lines_along(masses.reshape(lattice.shape), k)
    # The root of a density that ripples through zero would have kinks, which more nodes do not cure.
    densities = cube / lengths[:, None]
    roots = np.sqrt(densities - 3 * min(densities.min(), 0))
    roughness = (_second_difference(roots, wraps) ** 2).sum(1)
    if rest is not None:
        fourth = _second_difference(_second_difference(lines_along(rest.reshape(lattice.shape), k), wraps), wraps)
        roughness += (np.maximum(densities, 0) * (abs(fourth) + kink * fourth**2)).sum(1)
    roughness = np.maximum(roughness, (np.roll(roughness, 1) + np.roll(roughness, -1)) / 4)
    shape = (roughness / spacings**4) ** 0.2
    marginal = cube.sum(1)
    low, high = -tail_end(-places[::-1], marginal[::-1]), tail_end(places, marginal)
    return Profile(places, shape * (shape @ lengths) ** 0.25, low, high)


def tail_end(places: Floats, masses: Floats, is_exact: bool = False) -> float:
    """Where the upper tail ends, extrapolated from two quantiles as a Gaussian's would be. Places must ascend."""
    beyond = np.cumsum(masses[::-1])[::-1][1:]  # each face between two nodes
    ripple = 0.0 if is_exact else -min(beyond.min(), 0)
    share = min(max(QUANTILE, 4 * ripple), 0.01)
    scores = -ndtri(np.maximum.accumulate(beyond[::-1])[::-1].clip(1e-12, 1 - 1e-12))
    scores += 1e-9 * np.arange(len(scores))
    faces, wanted = middles(places), -ndtri(np.array([10 * share, share]))
    inner, outer = np.interp(wanted, scores, faces)
    deviation = (outer - inner) / (wanted[1] - wanted[0])
    if is_exact:
        return float(outer + deviation * (TAIL - wanted[1]))
    if scores[-1] < wanted[1]:  # the lattice ends too soon, so grow it well
        return float(places[-1] + 0.4 * np.ptp(places))
    overall = np.sqrt(abs(masses @ (places - masses @ places) ** 2))
    return float(inner + min(deviation, HEAVIEST * overall) * (TAIL - wanted[0]))


def extent(profiles: list[Profile]) -> Floats:
    return np.array([min(profile.low for profile in profiles), max(profile.high for profile in profiles)])


def normal_profile(centre: float, deviation: float, tail: float) -> Profile:
    z = np.linspace(-8, 8, 33)
    need = 0.9 * np.exp(-(z**2) / 24) / deviation
    return Profile(centre + deviation * z, need, centre - deviation * tail, centre + deviation * tail)


def _moments(z: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """Ripples cancel in the moments of the signed masses, unless the grid has lost the density altogether."""
    found = []
    for weights in (masses, np.maximum(masses, 0)):
        mean = z @ weights / weights.sum()
        offsets = z - mean[:, None]
        found.append((mean, (weights * offsets) @ offsets.T / weights.sum()))
    whiten = np.linalg.inv(np.linalg.cholesky(found[1][1]))
    is_sound = np.linalg.eigvalsh(whiten @ found[0][1] @ whiten.T)[0] > 0.3
    return found[0] if is_sound else found[1]


def _second_difference(values: Floats, wraps: bool) -> Floats:
    if wraps:
        return np.roll(values, 1, 0) - 2 * values + np.roll(values, -1, 0)
    inner = values[:-2] - 2 * values[1:-1] + values[2:]
    return np.concatenate([inner[:1], inner, inner[-1:]])
