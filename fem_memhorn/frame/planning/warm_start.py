"""Starting from an earlier result."""

import numpy as np

from fem_memhorn.frame.planning.alignment import Alignment
from fem_memhorn.frame.planning.envelope import Envelope, path_envelopes
from fem_memhorn.frame.planning.survey import FrameSurvey
from fem_memhorn.frame.stored import FrameFields
from fem_memhorn.geometry.times import break_times, hair_length
from fem_memhorn.recursion.guess import Earlier
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.storage.versions import scheme_of

OVERLAP = 0.7  # Bhattacharyya's coefficient; a Gaussian moved by 1.7 standard deviations has this
POINTS = 4000


def is_near(start: Earlier, survey: FrameSurvey) -> bool:
    """Whether its densities are like this problem's. If not, the Gaussian answer is the better guess."""
    stops, breaks = survey.condition_times[:-1], break_times(start.times)
    if not all((abs(breaks - t) <= hair_length(start.times)).any() for t in stops):
        return False
    for t, quadrature in zip([start.times[0], *stops, start.times[-1]], [survey.initial, *survey.targets], strict=True):
        if quadrature is not None and quadrature.points.shape[1] == len(survey.space.low):
            some = slice(None, None, 1 + len(quadrature.points) // POINTS)
            x, weights = survey.space.fold(quadrature.points[some]), quadrature.weights[some]
            ratios = start.density(t, x) * quadrature.total / np.maximum(quadrature.density(x), 1e-300)
            if weights @ np.sqrt(ratios) < OVERLAP * weights.sum():
                return False
    return True


def _has_same_pieces(earlier: Floats, times: Floats) -> bool:
    """Whether the horizons and their breaks, where a frame has kinks, agree but for round-off."""
    old = np.r_[earlier[0], break_times(earlier), earlier[-1]]
    new = np.r_[times[0], break_times(times), times[-1]]
    return len(old) == len(new) and bool(abs(old - new).max() <= hair_length(times))


def earlier_envelopes(start: Earlier, survey: FrameSurvey, alignment: Alignment) -> list[Envelope] | None:
    """Its path, if it was found on a frame like the one that this problem needs."""
    if scheme_of(start.summary) != "frame" or not _has_same_pieces(start.times, survey.guess.path.times):
        return None
    fields, space = FrameFields(start.folder), survey.space
    same_box = np.array_equal(fields.walls.box, space.box) and np.array_equal(fields.walls.periodic, space.periodic)
    lattices = [fields.lattice(k) for k in range(len(fields.times))]
    fixed = ~alignment.followed
    if not same_box or (lattices[0].centre != alignment.origin)[fixed].any():
        return None
    order = np.ix_(alignment.order, alignment.order)
    if alignment.turning or any(np.triu(lattice.shear[order], 1).any() for lattice in lattices):  # other axes
        return None
    lam = start.summary["stability"]["lambda"]

    def read(k: int) -> tuple[np.ndarray, np.ndarray]:
        reference = fields.frame.reference(fields.frame.rows[k])(lattices[k].coordinates)
        return fields[f"rho/{k}"][:, 0] * lattices[k].volumes, lam * fields[f"log_phi/{k}"][:, 0] - reference

    return path_envelopes(fields.frame, read, alignment, survey.move_cost, bool(survey.jumps))
