"""A path of Gaussian densities."""

from dataclasses import dataclass, replace

import numpy as np

from fem_memhorn.geometry import arrivals, at_times
from fem_memhorn.model import Problem
from fem_memhorn.routes.search.flow import finite_or_zero
from fem_memhorn.routes.search.tubes import Tube
from fem_memhorn.runtime.arrays import ROUND_OFF, Floats, Ints

SAMPLED_TIMES = 24  # that stand for a whole path


@dataclass(frozen=True)
class Gaussians:
    """At each time the mean, the covariance, and the mean of ∇S."""

    times: Floats
    means: Floats
    covariances: Floats
    slopes: Floats

    @classmethod
    def along(cls, tube: Tube, times: Floats, start: Floats) -> "Gaussians":
        """Those of a tube at other times, from a start with that covariance."""

        def resampled(values: Floats) -> Floats:
            return np.nan_to_num(at_times(tube.times, values, times))

        covariances = tube.covariances + tube.transitions @ start @ tube.transitions.mT
        return cls(times, resampled(tube.means), resampled(covariances), resampled(tube.slopes)).conditioned(start)

    @property
    def deviations(self) -> Floats:
        """Each state's standard deviation."""
        return np.sqrt(self.covariances.diagonal(0, 1, 2))

    @property
    def sampled(self) -> Ints:
        """The indices of some times, from the first to the last."""
        return np.linspace(0, len(self.times) - 1, SAMPLED_TIMES).astype(np.int64)

    def arrivals(self, problem: Problem) -> list[int]:
        return arrivals(self.times, problem.condition_times)

    def distances(self, tube: Tube) -> Floats:
        """Of a route from the means, in standard deviations."""
        offsets = at_times(tube.times, tube.means, self.times) - self.means
        whitened = np.linalg.solve(np.linalg.cholesky(self.covariances), offsets[..., None])
        return np.linalg.norm(whitened, axis=(1, 2))

    def toward(self, other: "Gaussians", share: float) -> "Gaussians":
        """That share of the way to another path with the same times."""
        return Gaussians(
            times=self.times,
            means=self.means + share * (other.means - self.means),
            covariances=self.covariances + share * (other.covariances - self.covariances),
            slopes=self.slopes + share * (other.slopes - self.slopes),
        )

    def conditioned(self, start: Floats) -> "Gaussians":
        """With covariances that can be factorised, where the flow all but collapses them or blows them up."""
        states = len(start)
        covariances = finite_or_zero(self.covariances)
        collapsed = start.diagonal() * ROUND_OFF**2  # a width that is round-off beside the start's
        overflowed = start.diagonal() / ROUND_OFF**2  # and the other way round
        variances = covariances.diagonal(0, 1, 2).clip(collapsed, overflowed)
        scales = np.sqrt(variances)[:, :, None] * np.sqrt(variances)[:, None]
        sizes, directions = np.linalg.eigh(covariances / scales)
        # No eigenvalue of a correlation matrix is above the number of states.
        is_sound = ((sizes > ROUND_OFF) & (sizes < 2 * states)).all(1)
        mended = scales * (directions * sizes.clip(ROUND_OFF, states)[:, None] @ directions.mT)
        return replace(self, covariances=np.where(is_sound[:, None, None], covariances, mended))
