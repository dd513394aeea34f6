"""The density steering problem."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.errors import InputError
from fem_memhorn.model import checks, objectives, symbolic
from fem_memhorn.model.coefficients import Coefficient
from fem_memhorn.model.conditions import Condition, Waypoint, checked_penalty, checked_waypoints
from fem_memhorn.model.constants import evaluate_constants
from fem_memhorn.model.crowd import Crowd, CrowdTerms
from fem_memhorn.model.densities import Density, DensityLike
from fem_memhorn.model.domain import Box, MeshFile
from fem_memhorn.model.expressions import Constants
from fem_memhorn.model.notation import new_name
from fem_memhorn.model.terms import Reads, Term
from fem_memhorn.runtime.arrays import Floats

MOST_STATES = 4


class Problem:
    """Steer dx = (f + g u) dt + σ dw from `initial` to `target` at least E ∫ (q + ½ uᵀR u) dt.

    `drift` is f, `input` g, `noise` σ, `state_cost` q and `control_weight` R. Each of the first
    four is made of numbers, strings or SymPy expressions in the states and `t`, or is one
    function of (t, x), with x of shape (N, n). With a `penalty` γ the target is soft:
    γ KL(ρ(t1) ‖ target) is added to the cost. Both densities in that ratio are first mixed with
    the fraction `floor` of the uniform density. `constants` names numbers for use in any
    expression, and any number may be given as a constant expression, such as "2*pi".

    With no `domain` the state moves in the whole space. `input_limits` bound each input. The mean of
    `terminal_cost` at t1 joins the cost, and then the target may be left out. With `target_states`
    the target describes those states alone. `waypoints` ask the same of times along the way.
    A `crowd` adds terms that depend on the density.
    """

    def __init__(
        self,
        *,
        states: Sequence[str],
        horizon: Sequence[float | str],
        drift: Any,
        input: Any,
        noise: Any,
        initial: DensityLike,
        target: DensityLike | None = None,
        domain: Box | MeshFile | None = None,
        state_cost: Any = 0,
        control_weight: ArrayLike = 1,
        penalty: float | str | None = None,
        floor: float | str = 1e-4,
        constants: Mapping[Any, Any] | None = None,
        input_limits: ArrayLike | None = None,
        terminal_cost: Any = None,
        target_states: Sequence[str] | str | None = None,
        waypoints: Sequence[Waypoint] = (),
        crowd: Crowd | None = None,
    ) -> None:
        self.states = _state_names(states)
        n = len(self.states)
        known = evaluate_constants(constants)
        self.constants = known
        for name in self.states:
            if name in known:
                raise InputError(f"constants: '{name}' is also a state; choose another name")
        self.horizon = _horizon(horizon, known)
        t0, t1 = self.horizon

        self.drift = Coefficient("drift", drift, self.states, (n,), known)
        self.input = Coefficient("input", input, self.states, (n, None), known)
        self.noise = Coefficient("noise", noise, self.states, (n, None), known)
        self.state_cost = Coefficient("state_cost", state_cost, self.states, (), known)
        weight = _control_weight(control_weight, known)
        self._weight = weight
        self._weights: dict[int, Floats] = {}  # R, by the number of inputs
        self.input_limits = None if input_limits is None else objectives.input_limits(input_limits, weight, known)

        self.domain = _domain(domain, n, known)
        self.periodic = _periodic_states(self.domain, self.states)

        self.initial = Density("initial", initial, self.states, t0, known)
        self.waypoints = checked_waypoints(waypoints, self.states, self.horizon, known)
        self.crowd = None if crowd is None else CrowdTerms(crowd, self.states, known)
        self.terminal_cost = objectives.cost_at_one_time("terminal_cost", terminal_cost, self.states, known)
        if target is None and terminal_cost is None and not self.waypoints:
            raise InputError("target: this key is missing; give a target, a terminal_cost, or both")
        self.observed = objectives.observed_states("target", target, target_states, penalty, self.states)
        observed_names = [self.states[k] for k in self.observed]
        self.target = None if target is None else Density("target", target, observed_names, t1, known)
        self.penalty = checked_penalty("target.penalty", penalty, known)
        self.floor = checks.positive("target.floor", floor, below=1, constants=known)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Pickles from release 0.2 have another name for `observed`, and no waypoints or crowd."""
        self.waypoints = []
        self.crowd = None
        for name, value in stored.items():
            vars(self)["observed" if name == "seen" else name] = value

    @property
    def conditions(self) -> list[Condition]:
        """The waypoints, and then the end."""
        end = Condition("target", self.horizon[1], self.target, self.observed, self.penalty, self.terminal_cost)
        return [*self.waypoints, end]

    @property
    def terms(self) -> list[Term]:
        """Every coefficient but the densities. The survey and the checkpoints know of no others."""
        terms = [Term(self.drift), Term(self.input), Term(self.noise), Term(self.state_cost)]
        terms += [Term(part.cost, time=part.time) for part in self.conditions if part.cost is not None]
        if self.crowd is not None:
            terms += self.crowd.terms
        return terms

    @property
    def lone_coefficients(self) -> list[Coefficient]:
        """Those that act all along, and on one agent alone."""
        return [term.coefficient for term in self.terms if term.time is None and term.reads is Reads.NOTHING_MORE]

    @property
    def condition_times(self) -> list[float]:
        return [condition.time for condition in self.conditions]

    @property
    def is_targeted(self) -> bool:
        """Whether any density is asked for."""
        return any(condition.target is not None for condition in self.conditions)

    @property
    def soft_penalty(self) -> float | None:
        """The highest penalty, if every density that is asked for has one."""
        if any(condition.is_hard for condition in self.conditions):
            return None
        return max((condition.penalty for condition in self.conditions if condition.penalty), default=None)

    @property
    def given_control_weight(self) -> Floats:
        return self._weight

    def control_weight(self, inputs: int) -> Floats:
        """R. The number of inputs is known only once g has been evaluated."""
        if inputs not in self._weights:
            if self.input_limits is not None and len(self.input_limits) != inputs:
                raise InputError(f"input_limits: has {len(self.input_limits)} intervals for {inputs} inputs")
            self._weights[inputs] = checks.positive_definite("control_weight", self._weight, inputs)
        return self._weights[inputs]

    def input_scale(self, inputs: int) -> Floats:
        """The matrix that turns whitened inputs v, which cost ½ v·v, into u."""
        return np.linalg.inv(np.linalg.cholesky(self.control_weight(inputs))).T

    def limits(self, inputs: int) -> Floats:
        """[low, high] for each input."""
        return np.tile([-np.inf, np.inf], (inputs, 1)) if self.input_limits is None else self.input_limits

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


def _horizon(horizon: Any, constants: Constants) -> tuple[float, float]:
    t0, t1 = checks.array("horizon", horizon, (2,), constants).tolist()
    if not t0 < t1:
        raise InputError(f"horizon: is reversed or empty: the start {t0:g} must come before the end {t1:g}")
    return t0, t1


def _control_weight(given: ArrayLike, constants: Constants) -> Floats:
    """A number or a matrix. Its size is checked later, against the inputs."""
    weight = checks.array("control_weight", given, constants=constants)
    size = len(weight) if weight.ndim else 1
    checks.positive_definite("control_weight", weight, size)
    return weight


def _domain(domain: Any, n: int, constants: Constants) -> Box | MeshFile:
    if domain is None:
        return Box([[-math.inf, math.inf]] * n)
    if not isinstance(domain, Box | MeshFile):
        raise InputError(f"domain: expected a Box or a MeshFile, got {checks.brief(domain)}")
    if isinstance(domain, Box):
        domain = domain.with_constants(constants)
        if len(domain.bounds) != n:
            raise InputError(f"domain.box: has {len(domain.bounds)} intervals for {n} states")
    return domain


def _periodic_states(domain: Box | MeshFile, states: list[str]) -> list[int]:
    if not isinstance(domain, Box):
        return []
    periodic = objectives.state_indices("domain.periodic", domain.periodic, states)
    for k in periodic:
        if not np.isfinite(domain.bounds[k]).all():
            raise InputError(f"domain.periodic: '{states[k]}' needs a finite interval in domain.box")
    return periodic


def _state_names(states: Any) -> list[str]:
    if hasattr(states, "tolist"):  # a SymPy column or a NumPy array
        states = checks.table("states", states).ravel().tolist()
    if not isinstance(states, list | tuple) or not states:
        raise InputError(f"states: expected a list of 1 to {MOST_STATES} names, got {checks.brief(states)}")
    if len(states) > MOST_STATES:
        raise InputError(
            f"states: has {len(states)} names, and at most {MOST_STATES} can be solved: each state multiplies the "
            "grid, the time and the memory by about 20. Split the system into independent parts, or drop fast states"
        )
    names = []
    for state in states:
        name = new_name("states", symbolic.name_of(state))
        if name in names:
            raise InputError(f"states: '{name}' appears twice")
        names.append(name)
    return names
