"""Starting from an earlier result."""

import numpy as np

from fem_memhorn.frames.outline import Outline, path_outlines
from fem_memhorn.frames.survey import Survey
from fem_memhorn.geometry.pieces import jump_times
from fem_memhorn.model.problem import Problem
from fem_memhorn.solution import Solution
from fem_memhorn.storage.fields import FrameFields

OVERLAP = 0.7  # Bhattacharyya's coefficient; a Gaussian moved by 1.7 standard deviations has this
POINTS = 4000


def is_near(start: Solution, survey: Survey) -> bool:
    """Whether its ends are like this problem's. If not, the Gaussian answer is the better guess."""
    for t, cloud in ((start.times[0], survey.initial), (start.times[-1], survey.target)):
        if cloud is not None and cloud.points.shape[1] == len(survey.space.low):
            some = slice(None, None, 1 + len(cloud.points) // POINTS)
            x, weights = survey.space.fold(cloud.points[some]), cloud.weights[some]
            ratios = start.density(t, x) * cloud.total / np.maximum(cloud.density(x), 1e-300)
            if weights @ np.sqrt(ratios) < OVERLAP * weights.sum():
                return False
    return True


def earlier_outlines(start: Solution, problem: Problem, survey: Survey, kind: int) -> list[Outline] | None:
    """Its path, if it was found on a frame like the one that this problem needs."""
    if start.summary["format_version"] == 1 or start.policy.horizon != problem.horizon:
        return None
    if not np.array_equal(jump_times(start.times), survey.instants.breaks):  # its frame has kinks at other times
        return None
    fields, space, layout = FrameFields(start.folder), survey.space, survey.layout.of(kind)
    same_box = all(
        np.array_equal(getattr(fields.walls, key), getattr(space, key)) for key in ("low", "high", "periodic")
    )
    layers = [fields.layer(k) for k in range(len(fields.times))]
    fixed = ~layout.followed
    if not same_box or (layers[0].centre != layout.origin)[fixed].any():
        return None
    order = np.ix_(layout.order, layout.order)
    if any(np.triu(layer.shear[order], 1).any() for layer in layers):  # its axes turn, so its profiles fit no others
        return None
    lam = start.summary["stability"]["lambda"]

    def read(k: int) -> tuple[np.ndarray, np.ndarray]:
        reference = fields.frame.reference(fields.frame.rows[k])(layers[k].coordinates)
        return fields[f"rho/{k}"][:, 0] * layers[k].volumes, lam * fields[f"log_phi/{k}"][:, 0] - reference

    return path_outlines(fields.frame, read, layout, survey.unit, bool(survey.edges))
