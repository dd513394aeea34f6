"""How the input's channels lie against the noise's, which sets the recursion's step λ."""

from typing import NamedTuple

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.runtime.arrays import Floats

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
    whiten, identity = np.linalg.inv(np.linalg.cholesky(scale)), np.eye(len(scale))
    authority, diffusion = whiten @ authority @ whiten.T, whiten @ diffusion @ whiten.T
    exact = safe = 1 / largest_ratio(authority, diffusion + damping * identity)
    if damping:
        exact = 1 / np.linalg.eigvals(np.linalg.pinv(diffusion, rtol=1e-10) @ authority).real.max(initial=1e-300)
    lam = float(exact if safe / 2 < exact <= safe else safe)
    matched = abs(exact * authority - diffusion).max() <= 1e-9 * abs(diffusion).max() and diffusion.any()
    tiny = 1e-9 * max(abs(diffusion).max(), lam * abs(authority).max()) * identity
    covered = largest_ratio(diffusion, lam * authority + tiny) < 1 / WEAKEST_INPUT
    return Channels(float(exact) if matched and exact > MATCHED_SHARE * safe else lam, bool(matched), covered)


def largest_ratio(above: Floats, below: Floats) -> float:
    whiten = np.linalg.inv(np.linalg.cholesky(below))
    return float(np.linalg.eigvalsh(whiten @ above @ whiten.mT).max())
