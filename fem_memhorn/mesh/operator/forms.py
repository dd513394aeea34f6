"""The weak forms, in UFL.

On a lattice every term of the backward equation is a sum over the mesh's edges. The forms on cells give each edge three
weights; the nonlinear form then lives on the edges alone, where it can be made monotone exactly. On other meshes it
stays on the cells. `docs/method.md` derives both.
Coefficients enter as functions, so the forms are compiled once for all problems.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import basix.ufl
import ufl

type Term = Any  # UFL has no annotations


def _space(mesh: ufl.Mesh, family: str, degree: int, shape: tuple[int, ...] = ()) -> ufl.FunctionSpace:
    return ufl.FunctionSpace(mesh, basix.ufl.element(family, mesh.ufl_cell().cellname, degree, shape=shape))


def coordinate_element(dim: int) -> Any:
    return basix.ufl.element("Lagrange", ("interval", "triangle", "tetrahedron")[dim - 1], 1, shape=(dim,))


class CellForms:
    """For a matrix field A: the stiffness ½ ∫ ∇w·A∇v, and ∫ (∇·A)·v for a vector v."""

    def __init__(self, dim: int) -> None:
        mesh = ufl.Mesh(coordinate_element(dim))
        scalars = _space(mesh, "Lagrange", 1)
        dx = ufl.dx(mesh, degree=1)
        w = ufl.TrialFunction(scalars)
        v = ufl.TestFunction(scalars)
        self.field = ufl.Coefficient(_space(mesh, "Lagrange", 1, (dim, dim)))
        self.stiffness = ufl.dot(ufl.grad(w), self.field * ufl.grad(v)) / 2 * dx
        self.divergence = ufl.dot(ufl.div(self.field), ufl.TestFunction(_space(mesh, "Lagrange", 1, (dim,)))) * dx


class EdgeWeights(NamedTuple):
    """In UFL, or as arrays over the edges."""

    noise: Term
    drift: Term
    control: Term
    least: Term
    most: Term
    onset: Term  # of the upwinding, as a flow


class EdgeForms:
    """H(S; v) = ∫ (f·∇S + ½ ∇S·G∇S) v − ½ ∇S·Σ∇v, and its derivative in S, the closed loop's generator.

    The control feels the rise of S only from `least` to `most`, which is how an input meets its limits.
    The mesh is `aligned` if there are none, and every edge has 0 ≤ λ control ≤ noise. Its forms are
    then the same but cheaper, since every rise is felt and `onset` is the noise.
    """

    constants = 0

    def __init__(self, aligned: bool) -> None:
        mesh = ufl.Mesh(coordinate_element(1))  # the weights hold the geometry, so every edge is [0, 1]
        scalars = _space(mesh, "Lagrange", 1)
        self.value = ufl.Coefficient(scalars)
        self.weights = ufl.Coefficient(_space(mesh, "DG", 0, (len(EdgeWeights._fields),)))
        weights = EdgeWeights(*self.weights)
        noise, drift, control, least, most, _ = weights
        v = ufl.TestFunction(scalars)
        rise, trial_rise, test_rise = (w.dx(0) for w in (self.value, ufl.TrialFunction(scalars), v))
        felt = rise if aligned else _clip(rise, least, most)
        flow = drift + control * felt  # b = a + c d
        ramps = upwind_ramps(weights, aligned)
        added = added_diffusion(ramps, flow)
        if aligned:
            flux = noise * rise + upwind_flux(ramps, drift, flow, rise)
        else:
            # ∫ ν from no rise to this one, in three parts. An input that cannot be 0 pushes even where S is flat.
            flat = _clip(0, least, most)
            idle = drift + control * flat
            flux = noise * rise + flat * added_diffusion(ramps, idle) + upwind_flux(ramps, idle, flow, felt - flat)
            flux += (rise - felt) * added
        dx = ufl.dx(mesh, degree=1)
        self.hamiltonian = (transport(drift, control, felt, rise) * v - flux * test_rise) * dx
        self.generator = (2 * flow * v - (noise + added) * test_rise) * trial_rise * dx


class GalerkinConstants(NamedTuple):
    """The inputs' lower limits follow these, and then their upper ones."""

    own: Term  # the share of the true G
    matched: Term  # the multiple of Σ that stands in for the rest
    stabilised: Term  # 1, or 0 for no added diffusion


class GalerkinForms:
    """The same on cells, with the Hamiltonian's maximum taken over the allowed inputs v, each of which costs ½ v².

    The noise is multiplied by (1 + Pe⁴)^¼, which adds next to nothing where a cell resolves the flow. Pe is that of the
    root mean square speed as the input rises from zero, so that the flux grows with the slope, whatever the drift.
    """

    def __init__(self, dim: int, inputs: int) -> None:
        mesh = ufl.Mesh(coordinate_element(dim))  # every cell is the unit simplex
        scalars = _space(mesh, "Lagrange", 1)
        dx = ufl.dx(mesh, degree=1)
        pairs = dim * (dim + 1) // 2
        self.value = ufl.Coefficient(scalars)
        self.weights = ufl.Coefficient(_space(mesh, "DG", 0, (1 + dim + 2 * pairs + dim * inputs,)))
        weights = iter(self.weights)
        size = next(weights)
        drift = ufl.as_vector([next(weights) for _ in range(dim)])
        noise = _symmetric(weights, dim)
        peclet = _symmetric(weights, dim)
        g = ufl.as_matrix([[next(weights) for _ in range(inputs)] for _ in range(dim)])
        self.constants = len(GalerkinConstants._fields) + 2 * inputs
        own, matched, stabilised, *limits = ufl.Constant(mesh, (self.constants,))

        v = ufl.TestFunction(scalars)
        slope = ufl.grad(self.value)
        flux = noise * slope
        unlimited = g.T * slope
        control = ufl.as_vector([_clip(unlimited[k], limits[k], limits[inputs + k]) for k in range(inputs)])
        gain = ufl.dot(control, unlimited - control / 2)
        rate = ufl.dot(drift, slope) + own * gain + matched * ufl.dot(slope, flux) / 2
        push = own * g * control + matched * flux
        # The mean of b·Q b as b runs from the drift to the drift and the push.
        midway = drift + push / 2
        squared = ufl.dot(midway, peclet * midway) + ufl.dot(push, peclet * push) / 12
        factor = ufl.sqrt(ufl.sqrt(1 + stabilised * squared * squared))
        self.hamiltonian = size * (rate * v - factor / 2 * ufl.dot(flux, ufl.grad(v))) * dx

        # By hand, since UFL's own derivative takes several times as long to assemble.
        change = ufl.grad(ufl.TrialFunction(scalars))
        in_push = peclet * (drift + 2 * push / 3)  # the derivative of `squared`
        is_free = [ufl.conditional(abs(control[k] - unlimited[k]) > 0, 0, 1) for k in range(inputs)]
        in_control = ufl.as_vector([(g.T * in_push)[k] * is_free[k] for k in range(inputs)])
        in_slope = own * g * in_control + matched * noise * in_push
        factor_change = stabilised * squared / (2 * factor * factor * factor) * ufl.dot(in_slope, change)
        flux_change = factor * noise * change + factor_change * flux
        self.generator = size * (ufl.dot(drift + push, change) * v - ufl.dot(flux_change, ufl.grad(v)) / 2) * dx


edge_forms = functools.cache(EdgeForms)
galerkin_forms = functools.cache(GalerkinForms)


def _symmetric(entries: Iterator[Term], dim: int) -> Term:
    upper = {pair: next(entries) for pair in itertools.combinations_with_replacement(range(dim), 2)}
    return ufl.as_matrix([[upper[min(i, j), max(i, j)] for j in range(dim)] for i in range(dim)])


def upwind_ramps(weights: EdgeWeights, aligned: bool) -> list[tuple[Term, Term]]:
    """Slopes and starts of ramps in |b| that sum to 0 up to the onset, and to |b| − w from twice the onset."""
    if aligned:
        return [(1, weights.noise)]
    share = abs(weights.noise) / weights.onset
    return [(2 - share, weights.onset), (share - 1, 2 * weights.onset)]


def added_diffusion(ramps: list[tuple[Term, Term]], flow: Term) -> Term:
    """ν(b) = Σ slope · max(|b| − start, 0), which keeps the jump rates w + ν ± b from going negative."""
    return sum(slope * _ramp(abs(flow) - start) for slope, start in ramps)


def upwind_flux(ramps: list[tuple[Term, Term]], drift: Term, flow: Term, felt: Term) -> Term:
    """∫ ν(a + c s) ds from 0 to the rise d, so that its derivative in d is ν(b)."""
    return felt * sum(slope * mean_excess(start, drift, flow) for slope, start in ramps)


def transport(drift: Term, control: Term, felt: Term, rise: Term) -> Term:
    """An edge's share of f·∇S + ½ ∇S·G∇S, where S rises by `rise` along it and the control feels `felt`."""
    return 2 * drift * rise + control * felt * (2 * rise - felt)


def mean_excess(start: Term, open_loop: Term, closed_loop: Term) -> Term:
    """The mean of max(|b| − start, 0) as the flow b runs from open to closed loop.

    Times the rise, its derivative in S is the excess at the closed loop: the least added
    diffusion that keeps both jump rates, noise ± flow, from going negative.
    """
    total = 0
    for a, b in ((open_loop - start, closed_loop - start), (-open_loop - start, -closed_loop - start)):
        size = abs(a) + abs(b)
        total += (size + a + b) * (size + a + b) / (8 * size + 1e-100)
    return total


def _clip(s: Term, least: Term, most: Term) -> Term:
    """The C compiler makes one instruction of each condition, where fmin and fmax would be calls."""
    s = ufl.conditional(s < most, s, most)
    return ufl.conditional(s > least, s, least)


def _ramp(s: Term) -> Term:
    return (s + abs(s)) / 2
