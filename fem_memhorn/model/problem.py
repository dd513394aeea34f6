"""The density steering problem."""

import keyword
import math
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError
from fem_memhorn.model import checks
from fem_memhorn.model.coefficients import Coefficient
from fem_memhorn.model.densities import Density, DensityLike
from fem_memhorn.model.domain import Box, MeshFile
from fem_memhorn.model.expressions import RESERVED


class Problem:
    """Steer dx = (f + g u) dt + σ dw from `initial` to `target` at least E ∫ (q + ½ uᵀR u) dt.

    `drift` is f, `input` g, `noise` σ, `state_cost` q and `control_weight` R. Each of the first
    four is made of numbers, strings or SymPy expressions in the states and `t`, or is one
    function of (t, x), with x of shape (N, n). With a `penalty` γ the target is soft:
    γ KL(ρ(t1) ‖ target) is added to the cost. Both densities in that ratio are first mixed with
    the fraction `floor` of the uniform density.
    """

    def __init__(
        self,
        *,
        states: Sequence[str],
        horizon: Sequence[float],
        drift: Any,
        input: Any,
        noise: Any,
        domain: Box | MeshFile,
        initial: DensityLike,
        target: DensityLike,
        state_cost: Any = 0,
        control_weight: ArrayLike = 1,
        penalty: float | None = None,
        floor: float = 1e-4,
    ) -> None:
        self.states = _state_names(states)
        n = len(self.states)
        t0, t1 = map(float, checks.array("horizon", horizon, (2,)))
        if not t0 < t1:
            raise InputError(f"horizon: is reversed or empty: the start {t0:g} must come before the end {t1:g}")
        self.horizon = (t0, t1)
        self.drift = Coefficient("drift", drift, self.states, (n,))
        self.input = Coefficient("input", input, self.states, (n, None))
        self.noise = Coefficient("noise", noise, self.states, (n, None))
        self.state_cost = Coefficient("state_cost", state_cost, self.states, ())
        weight = checks.array("control_weight", control_weight)
        checks.positive_definite("control_weight", weight, len(weight) if weight.ndim else 1)
        self._weight = weight
        self._weights: dict[int, Floats] = {}
        if not isinstance(domain, Box | MeshFile):
            raise InputError(f"domain: expected a Box or a MeshFile, got {checks.brief(domain)}")
        if isinstance(domain, Box) and len(domain.bounds) != n:
            raise InputError(f"domain.box: has {len(domain.bounds)} intervals for {n} states")
        self.domain = domain
        self.initial = Density("initial", initial, self.states, t0)
        self.target = Density("target", target, self.states, t1)
        hard = penalty is None or checks.number("target.penalty", penalty) == math.inf
        self.penalty = None if hard else checks.positive("target.penalty", penalty)
        self.floor = checks.positive("target.floor", floor, below=1)

    def control_weight(self, inputs: int) -> Floats:
        """R. The number of inputs is known only once g has been evaluated."""
        if inputs not in self._weights:
            self._weights[inputs] = checks.positive_definite("control_weight", self._weight, inputs)
        return self._weights[inputs]

    def diffusion(self, t: float, x: Floats) -> Floats:
        """Σ = σσᵀ."""
        sigma = self.noise(t, x)
        return sigma @ sigma.mT

    def gain(self, t: float, x: Floats) -> Floats:
        """R⁻¹gᵀ, which turns ∇S into the control."""
        g = self.input(t, x)
        return np.linalg.inv(self.control_weight(g.shape[2])) @ g.mT

    def authority(self, t: float, x: Floats) -> Floats:
        """G = g R⁻¹ gᵀ."""
        return self.input(t, x) @ self.gain(t, x)


def _state_names(states: Sequence[str]) -> list[str]:
    if not isinstance(states, list | tuple) or len(states) not in (2, 3):
        raise InputError(f"states: expected a list of 2 or 3 names, got {checks.brief(states)}")
    names = []
    for state in states:
        name = str(state) if hasattr(state, "free_symbols") else state
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"states: {checks.brief(name)} is not a name; use letters, digits and _")
        name = unicodedata.normalize("NFKC", name)  # as the parser does to names in expressions
        if name in RESERVED or keyword.iskeyword(name):
            raise InputError(f"states: '{name}' is reserved in expressions; choose another name")
        if name in names:
            raise InputError(f"states: '{name}' appears twice")
        names.append(name)
    return names
