"""The weak forms, in UFL.

With P1 elements every term of the backward equation is a sum over the mesh's edges. The forms
on cells give each edge three weights; the nonlinear form then lives on the edges alone, where
it can be made monotone exactly and is cheap to assemble. `docs/method.md` derives them.
Coefficients enter as functions, so the forms are compiled once for all problems.
"""

from typing import Any

import basix.ufl
import ufl

type Term = Any  # UFL has no annotations


def _space(mesh: ufl.Mesh, family: str, degree: int, shape: tuple[int, ...] = ()) -> ufl.FunctionSpace:
    return ufl.FunctionSpace(mesh, basix.ufl.element(family, mesh.ufl_cell().cellname, degree, shape=shape))


def coordinate_element(cell: str, dim: int) -> Any:
    return basix.ufl.element("Lagrange", cell, 1, shape=(dim,))


class CellForms:
    """For a matrix field A: the stiffness ½ ∫ ∇w·A∇v, and ∫ (∇·A)·v for a vector v."""

    def __init__(self, dim: int) -> None:
        self.cell = "triangle" if dim == 2 else "tetrahedron"
        mesh = ufl.Mesh(coordinate_element(self.cell, dim))
        scalars, dx = _space(mesh, "Lagrange", 1), ufl.dx(mesh, degree=1)
        w, v = ufl.TrialFunction(scalars), ufl.TestFunction(scalars)
        self.field = ufl.Coefficient(_space(mesh, "Lagrange", 1, (dim, dim)))
        self.stiffness = ufl.dot(ufl.grad(w), self.field * ufl.grad(v)) / 2 * dx
        self.divergence = ufl.dot(ufl.div(self.field), ufl.TestFunction(_space(mesh, "Lagrange", 1, (dim,)))) * dx


class EdgeForms:
    """H(S; v) = ∫ (f·∇S + ½ ∇S·G∇S) v − ½ ∇S·Σ∇v, and its derivative in S."""

    def __init__(self, dim: int) -> None:
        mesh = ufl.Mesh(coordinate_element("interval", dim))
        scalars = _space(mesh, "Lagrange", 1)
        self.value = ufl.Coefficient(scalars)
        self.weights = ufl.Coefficient(_space(mesh, "DG", 0, (4,)))
        noise, drift, control, limit = self.weights
        v, edge = ufl.TestFunction(scalars), ufl.Jacobian(mesh)[:, 0]
        rise, test_rise = ufl.dot(ufl.grad(self.value), edge), ufl.dot(ufl.grad(v), edge)
        # A negative control weight would pull mass down a cliff in S, so it feels only a limited rise.
        felt = ufl.max_value(-limit, ufl.min_value(limit, rise))
        flux = noise * rise + upwinding(abs(noise), drift, drift + control * felt, felt, rise)
        integrand = transport(drift, control, felt, rise) * v - flux * test_rise
        self.hamiltonian = integrand / ufl.sqrt(ufl.dot(edge, edge)) * ufl.dx(mesh, degree=1)
        self.generator = ufl.derivative(self.hamiltonian, self.value)


def transport(drift: Term, control: Term, felt: Term, rise: Term) -> Term:
    """An edge's share of f·∇S + ½ ∇S·G∇S, where S rises by `rise` along it."""
    return 2 * drift * rise + control * felt * (2 * rise - felt)


def upwinding(noise: Term, open_loop: Term, closed_loop: Term, felt: Term, rise: Term) -> Term:
    """The least added flux that keeps both jump rates, noise ± closed_loop, from going negative.

    It is the integral of max(|b| − noise, 0) over the rise, as the flow b runs from open to closed
    loop, so its derivative in S adds just that excess. It is zero where the cell Péclet number is under 1.
    """
    mean = sum(_mean_excess(sign * open_loop - noise, sign * closed_loop - noise) for sign in (1, -1))
    return felt * mean + (rise - felt) * ufl.max_value(abs(closed_loop) - noise, 0)


def _mean_excess(a: Term, b: Term) -> Term:
    """The mean of max(s, 0) for s between a and b."""
    excess = ufl.max_value(a, 0) + ufl.max_value(b, 0)
    return excess * excess / (2 * (abs(a) + abs(b)) + 1e-100)
