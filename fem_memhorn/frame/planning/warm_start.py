"""Starting from an earlier result."""

import numpy as np

from fem_memhorn.frame.planning.alignment import Alignment
from fem_memhorn.frame.planning.envelope import Envelope, path_envelopes
from fem_memhorn.frame.planning.survey import FrameSurvey
from fem_memhorn.frame.stored import FrameFields
from fem_memhorn.geometry import Lattice, Space
from fem_memhorn.geometry.times import break_gap, break_times
from fem_memhorn.recursion.guess import Earlier
from fem_memhorn.routes.search.places import drawn_from
from fem_memhorn.routes.search.routing import PARTICLES
from fem_memhorn.runtime.arrays import TINY, Floats
from fem_memhorn.storage.versions import scheme_of
from fem_memhorn.survey import Quadrature

OVERLAP = 0.7  # Bhattacharyya's coefficient; a Gaussian moved by 1.7 standard deviations has this


def is_near(start: Earlier, survey: FrameSurvey) -> bool:
    """Whether its densities are like this problem's. If not, the Gaussian answer is the better guess."""
    waypoint_times = survey.condition_times[:-1]
    breaks = break_times(start.times)
    if not all((abs(breaks - t) <= break_gap(start.times)).any() for t in waypoint_times):
        return False
    times = [start.times[0], *waypoint_times, start.times[-1]]
    for t, density in zip(times, [survey.initial, *survey.targets], strict=True):
        if density is None or density.points.shape[1] < len(survey.space.low):
            continue
        if _overlap(start, t, density, survey.space) < OVERLAP:
            return False
    return True


def earlier_envelopes(start: Earlier, survey: FrameSurvey, alignment: Alignment) -> list[Envelope] | None:
    """Its path, if it was found on a frame like the one that this problem needs."""
    if scheme_of(start.summary) != "frame" or not _has_same_pieces(start.times, survey.guess.path.times):
        return None
    fields = FrameFields(start.folder)
    lattices = [fields.lattice(k) for k in range(len(fields.times))]
    if not _is_same_space(fields.walls, survey.space) or not _has_same_axes(lattices, alignment):
        return None
    lam = start.summary["stability"]["lambda"]

    def read(k: int) -> tuple[Floats, Floats]:
        masses = fields[f"rho/{k}"][:, 0] * lattices[k].volumes
        value = lam * fields[f"log_phi/{k}"][:, 0]
        return masses, value - fields.frame.reference(fields.frame.rows[k])(lattices[k].coordinates)

    return path_envelopes(fields.frame, read, alignment, survey.move_cost, bool(survey.jumps))


def _overlap(start: Earlier, t: float, density: Quadrature, space: Space) -> float:
    x = space.fold(drawn_from(density, PARTICLES))
    ratios = start.density(t, x) * density.total / np.maximum(density.density(x), TINY)
    return float(np.sqrt(ratios).mean())


def _has_same_pieces(earlier: Floats, times: Floats) -> bool:
    """Whether the horizons and their breaks, where a frame has kinks, agree but for round-off."""
    old = np.r_[earlier[0], break_times(earlier), earlier[-1]]
    new = np.r_[times[0], break_times(times), times[-1]]
    return len(old) == len(new) and bool(abs(old - new).max() <= break_gap(times))


def _is_same_space(earlier: Space, space: Space) -> bool:
    return np.array_equal(earlier.box, space.box) and np.array_equal(earlier.periodic, space.periodic)


def _has_same_axes(lattices: list[Lattice], alignment: Alignment) -> bool:
    """Whether the same states stand still, and the others are sheared in the same order, with no turning."""
    if alignment.turning or (lattices[0].centre != alignment.origin)[~alignment.followed].any():
        return False
    in_order = np.ix_(alignment.order, alignment.order)
    return not any(np.triu(lattice.shear[in_order], 1).any() for lattice in lattices)
