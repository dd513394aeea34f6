"""How the input's channels lie against the noise's, which sets the recursion's step λ."""

from typing import NamedTuple

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.runtime.arrays import ROUND_OFF, TINY, Floats

WEAKEST_INPUT = 0.02  # against the noise that it must undo; a weaker one counts as none
MATCHED_SHARE = 1 / 30  # of the safe λ: where the channels match, a smaller constant is too short a step


class Channels(NamedTuple):
    lam: float  # the largest with λG ⪯ Σ
    matched: bool  # λG = Σ
    covered: bool  # all noise meets an input


def find_channels(authority: Floats, diffusion: Floats, scale: Floats, damping: float = 0.0) -> Channels:
    """From G and Σ at some points. The grid's own damping acts like a noise of `damping` times the matrix `scale`."""
    if not authority.any():
        raise InputError("input: is zero everywhere, so nothing can be steered")
    whiten = np.linalg.inv(np.linalg.cholesky(scale))
    authority = whiten @ authority @ whiten.T
    diffusion = whiten @ diffusion @ whiten.T
    identity = np.eye(len(scale))

    # The safe λ counts the damping as noise. The exact one looks only along the true noise.
    safe = 1 / largest_ratio(authority, diffusion + damping * identity)
    exact = safe
    if damping:
        ratios = np.linalg.eigvals(np.linalg.pinv(diffusion, rtol=ROUND_OFF / 10) @ authority).real
        exact = 1 / ratios.max(initial=TINY)
    lam = exact if safe / 2 < exact <= safe else safe

    loudest = abs(diffusion).max()
    matched = loudest > 0 and abs(exact * authority - diffusion).max() <= ROUND_OFF * loudest
    tiny = ROUND_OFF * max(loudest, lam * abs(authority).max()) * identity
    covered = largest_ratio(diffusion, lam * authority + tiny) < 1 / WEAKEST_INPUT
    if matched and exact > MATCHED_SHARE * safe:
        lam = exact
    return Channels(float(lam), bool(matched), covered)


def largest_ratio(above: Floats, below: Floats) -> float:
    """Of the two quadratic forms, over all directions and all points."""
    whiten = np.linalg.inv(np.linalg.cholesky(below))
    return float(np.linalg.eigvalsh(whiten @ above @ whiten.mT).max())
