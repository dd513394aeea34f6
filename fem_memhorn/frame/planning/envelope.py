"""What the planning needs to know of the density at one time: where it is, and how finely it varies."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from fem_memhorn.frame.geometry.frame import Frame
from fem_memhorn.frame.operator.stencils import gradient
from fem_memhorn.frame.planning.alignment import Alignment
from fem_memhorn.geometry import Lattice, Quadratic, lines_along, middles
from fem_memhorn.routes.gaussian.linearised import Steered
from fem_memhorn.routes.search.tails import GAUSSIAN_EXTENT
from fem_memhorn.runtime.arrays import Flags, Floats
from fem_memhorn.runtime.deadline import check_deadline

KINK = 40.0  # at the jump of a state cost the error is of low order, and nodes pay off more there
HEAVIEST = 1.3  # a tail that seems wider than this, against the whole density, is more likely a ripple
QUANTILE = 3e-4  # the tail is extrapolated from here, or from further in if the grid's own ripples are larger


@dataclass(frozen=True)
class Profile:
    """Along one axis. Places are standard deviations from the mean if the axis is followed, and states if not."""

    places: Floats
    need: Floats  # nodes per unit of place, at fineness 1
    low: float
    high: float

    @classmethod
    def even(cls, low: float, high: float, need: float = 0.0) -> "Profile":
        """With no need, it only makes the frame reach that far."""
        return cls(np.array([low, high]), np.full(2, need), low, high)

    @classmethod
    def normal(cls, centre: float, deviation: float, tail: float) -> "Profile":
        """A Gaussian's, which reaches `tail` standard deviations."""
        z = np.linspace(-8, 8, 33)
        need = 0.9 * np.exp(-(z**2) / 24) / deviation
        return cls(centre + deviation * z, need, centre - deviation * tail, centre + deviation * tail)


@dataclass
class Envelope:
    t: float
    mean: Floats
    covariance: Floats
    fit: Quadratic  # of S, in x − mean along the free states
    profiles: list[list[Profile]]  # for each axis, all that it must hold
    change: float = 0.0  # of the density on its nodes since the last time, as a Hellinger distance


def times_of(envelopes: list[Envelope]) -> Floats:
    return np.array([envelope.t for envelope in envelopes])


def extent(profiles: list[Profile]) -> Floats:
    return np.array([min(profile.low for profile in profiles), max(profile.high for profile in profiles)])


def guessed_fit(guess: Steered, j: int, followed: Flags) -> Quadratic:
    """The Gaussian answer's S at its time j, along the followed states."""
    curvature = np.outer(followed, followed) * guess.curvatures[j]
    return Quadratic(guess.heights[j], followed * guess.path.slopes[j], curvature)


def path_envelopes(
    frame: Frame, read: Callable[[int], tuple[Floats, Floats]], alignment: Alignment, move_cost: float, has_kinks: bool
) -> list[Envelope]:
    """`read(k)` gives the masses and the remainder S′ at the frame's k-th time."""
    envelopes = []
    last_roots = None
    for k, (t, row) in enumerate(zip(frame.times, frame.rows, strict=True)):
        check_deadline()
        lattice = frame.lattice(row)
        masses, rest = read(k)
        mean, covariance = _moments(lattice.coordinates, masses)
        fit = _quadratic_fit(lattice, masses, rest + frame.reference(row)(lattice.coordinates), mean, alignment)
        origins = np.where(alignment.followed, mean, -lattice.centre)
        scales = np.where(alignment.followed, np.sqrt(covariance.diagonal()), 1.0)
        profiles = [
            [profile_of(lattice, axis, masses, origins[axis], scales[axis], rest / move_cost, has_kinks)]
            for axis in range(len(mean))
        ]
        roots = np.sqrt(np.maximum(masses, 0))
        change = 0.0 if last_roots is None else float(np.linalg.norm(roots - last_roots))
        last_roots = roots
        shear = lattice.shear
        centre = lattice.centre + shear @ mean
        envelopes.append(Envelope(t, centre, shear @ covariance @ shear.T, fit, profiles, change))
    return envelopes


def profile_of(
    lattice: Lattice,
    k: int,
    masses: Floats,
    origin: float,
    scale: float,
    rest: Floats | None = None,
    has_kinks: bool = False,
) -> Profile:
    """Nodes that even out a fourth-order error, from the curvature of √ρ and the fourth difference of S.

    `rest` is the part of S that the differences act on, in move costs.
    """
    places = (lattice.axes[k] - origin) / scale
    lengths = lattice.lengths[k] / scale
    spacings = lattice.spacings[k] / scale
    wraps = bool(lattice.periods[k])
    lines = lines_along(masses.reshape(lattice.shape), k)
    densities = lines / lengths[:, None]

    # The root of a density that ripples through zero would have kinks, which more nodes do not cure.
    roots = np.sqrt(densities - 3 * min(densities.min(), 0))
    roughness = (_second_difference(roots, wraps) ** 2).sum(1)
    if rest is not None:
        second = _second_difference(lines_along(rest.reshape(lattice.shape), k), wraps)
        fourth = _second_difference(second, wraps)
        roughness += (np.maximum(densities, 0) * (abs(fourth) + KINK * has_kinks * fourth**2)).sum(1)
    # A difference may pass through zero between two rough nodes.
    roughness = np.maximum(roughness, (np.roll(roughness, 1) + np.roll(roughness, -1)) / 4)

    # The fewest nodes that bring the integral of roughness × spacing⁴ down to one.
    grading = (roughness / spacings**4) ** (1 / 5)
    need = grading * (grading @ lengths) ** (1 / 4)
    return Profile(places, need, *_both_ends(_solved_tail_end, places, lines.sum(1)))


def exact_ends(places: Floats, masses: Floats) -> tuple[float, float]:
    """Where the two tails of a density with no ripples end. Places must ascend."""
    return _both_ends(_exact_tail_end, places, masses)


def _both_ends(upper: Callable[[Floats, Floats], float], places: Floats, masses: Floats) -> tuple[float, float]:
    return -upper(-places[::-1], masses[::-1]), upper(places, masses)


def _exact_tail_end(places: Floats, masses: Floats) -> float:
    """Extrapolated from two quantiles, as a Gaussian's would be."""
    wanted = _two_scores(QUANTILE)
    inner, outer = np.interp(wanted, _normal_scores(_masses_beyond(masses)), middles(places))
    deviation = (outer - inner) / (wanted[1] - wanted[0])
    return float(outer + deviation * (GAUSSIAN_EXTENT - wanted[1]))


def _solved_tail_end(places: Floats, masses: Floats) -> float:
    """Likewise, but from quantiles that stand clear of the grid's ripples, and with less trust in the outer one."""
    beyond = _masses_beyond(masses)
    ripple = -min(beyond.min(), 0)
    wanted = _two_scores(min(max(QUANTILE, 4 * ripple), 0.01))
    scores = _normal_scores(beyond)
    if scores[-1] < wanted[1]:  # the lattice ends too soon, so grow it well
        return float(places[-1] + 0.4 * np.ptp(places))
    inner, outer = np.interp(wanted, scores, middles(places))
    deviation = (outer - inner) / (wanted[1] - wanted[0])
    overall = np.sqrt(abs(masses @ (places - masses @ places) ** 2))
    return float(inner + min(deviation, HEAVIEST * overall) * (GAUSSIAN_EXTENT - wanted[0]))


def _two_scores(share: float) -> Floats:
    """The standard deviations of a Gaussian beyond which lie ten times that share, and that share."""
    scores: Floats = -ndtri(np.array([10 * share, share]))
    return scores


def _masses_beyond(masses: Floats) -> Floats:
    """Each face between two nodes."""
    return np.cumsum(masses[::-1])[::-1][1:]


def _normal_scores(beyond: Floats) -> Floats:
    """Where a standard Gaussian has those masses beyond, made to rise strictly."""
    falling = np.maximum.accumulate(beyond[::-1])[::-1]
    scores: Floats = -ndtri(falling.clip(1e-12, 1 - 1e-12)) + 1e-9 * np.arange(len(beyond))
    return scores


def _quadratic_fit(lattice: Lattice, masses: Floats, value: Floats, mean: Floats, alignment: Alignment) -> Quadratic:
    """Of S in the states, by regressing its gradient where the mass is. `mean` is in the lattice's coordinates."""
    free = np.flatnonzero(alignment.followed)
    offsets = lattice.coordinates - mean[:, None]
    weights = np.maximum(masses, 0) / np.maximum(masses, 0).sum()
    weighted = weights * offsets[free]
    slopes = gradient(lattice, value)[free]
    mean_slope = slopes @ weights
    bend = -np.linalg.solve(weighted @ offsets[free].T, weighted @ (slopes - mean_slope[:, None]).T)

    slope = np.zeros(len(mean))
    slope[free] = mean_slope
    curvature = np.zeros((len(mean), len(mean)))
    curvature[np.ix_(free, free)] = (bend + bend.T) / 2
    height = float(masses @ (value - Quadratic(0.0, slope, curvature)(offsets)))
    unshear = lattice.unshear
    return Quadratic(height, unshear.T @ slope, unshear.T @ curvature @ unshear)


def _moments(z: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """Ripples cancel in the moments of the signed masses, unless the grid has lost the density altogether."""
    signed_mean, signed_covariance = _weighted_moments(z, masses)
    mean, covariance = _weighted_moments(z, np.maximum(masses, 0))
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    least_ratio = np.linalg.eigvalsh(whiten @ signed_covariance @ whiten.T)[0]
    return (signed_mean, signed_covariance) if least_ratio > 0.3 else (mean, covariance)


def _weighted_moments(z: Floats, weights: Floats) -> tuple[Floats, Floats]:
    mean = z @ weights / weights.sum()
    offsets = z - mean[:, None]
    return mean, (weights * offsets) @ offsets.T / weights.sum()


def _second_difference(values: Floats, wraps: bool) -> Floats:
    if wraps:
        return np.roll(values, 1, 0) - 2 * values + np.roll(values, -1, 0)
    inner = values[:-2] - 2 * values[1:-1] + values[2:]
    return np.concatenate([inner[:1], inner, inner[-1:]])
