"""Recognising a problem again: its numbers and formulas exactly, and its functions by their values."""

import hashlib
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.checkpoints.old_marks import SETTINGS, first_different_mark, old_marks, term_names, with_older_facets
from fem_memhorn.checkpoints.readings import Function, Reading, whole_horizon
from fem_memhorn.errors import InputError
from fem_memhorn.model import Box, Coefficient, Density, MeshFile, Problem, Settings, Term
from fem_memhorn.recursion.discretisation import Discretisation, Scheme
from fem_memhorn.runtime.arrays import Floats


@dataclass
class Fingerprint:
    """On rank 0. Each dictionary is keyed by the name under which a change is reported."""

    probes: Floats  # points in the domain
    marks: dict[str, Floats]  # of the domain as it was meshed; before version 6, of the whole problem
    digests: dict[str, str] | None = None  # None before version 6
    readings: list[Reading] = field(default_factory=list)

    @classmethod
    def of(cls, problem: Problem, settings: Settings, scheme: Scheme, probes: Floats) -> "Fingerprint":
        return cls(probes, scheme.domain_marks(probes), digests_of(problem, settings))

    def first_difference(self, problem: Problem, settings: Settings, scheme: Scheme) -> str | None:
        digests = digests_of(problem, settings)
        if self.digests is None:
            # What those releases did not know cannot have been in their problem. The usual states had no mark.
            unknown = (name for name in digests if name not in self.marks and name != "target.states")
            marks = old_marks(problem, settings, scheme, self.probes)
            if isinstance(problem.domain, MeshFile):
                marks = with_older_facets(self.marks, marks)
            return first_different_mark(self.marks, marks) or next(unknown, None)
        for name in digests | self.digests:
            if digests.get(name) != self.digests.get(name):
                return name
        for name, function in functions_of(problem).items():
            if not all(reading.agrees_with(name, function) for reading in self.readings):
                return name
        return first_different_mark(self.marks, scheme.domain_marks(self.probes))

    def follow(self, problem: Problem, level: Discretisation | None) -> None:
        """Read the problem's functions wherever the solve has newly been."""
        functions = functions_of(problem)
        if not functions:
            return
        visits = [whole_horizon(problem, self.probes)]
        if level is not None:
            visits += level.visits()
        for visit in visits:
            if not any(reading.is_of(visit) for reading in self.readings):
                self.readings.append(Reading.of(functions, visit))


def digests_of(problem: Problem, settings: Settings) -> dict[str, str]:
    """In the order in which a change is best reported. What is not in use has no entry, so that new keys can come."""
    digests = {
        "states": " ".join(problem.states),
        "horizon": _of_numbers(problem.horizon),
        "domain": _of_domain(problem.domain, problem.periodic),
    }
    digests |= {name: _of_coefficient(term.coefficient) for name, term in term_names(problem).items()}
    digests["control_weight"] = _of_numbers(problem.given_control_weight)
    if problem.input_limits is not None:
        digests["input_limits"] = _of_numbers(problem.input_limits)
    if problem.target is not None:
        digests["target.states"] = _of_numbers(problem.observed)
    if problem.waypoints:
        digests["waypoints"] = _of_numbers(
            *([part.time, part.penalty or 0, *part.observed] for part in problem.waypoints)
        )
    digests |= {name: _of_density(density) for name, (density, _, _) in _densities(problem).items()}
    digests["target.penalty"] = _of_numbers(problem.penalty or 0)
    digests["target.floor"] = _of_numbers(problem.floor)
    return digests | {f"solver.{name.rstrip('_')}": str(getattr(settings, name)) for name in SETTINGS}


def functions_of(problem: Problem) -> dict[str, Function]:
    """Those terms and densities that are Python functions."""
    every_state = list(range(len(problem.states)))
    found = {name: Function(term, every_state) for name, term in term_names(problem).items()}
    for name, (density, time, states) in _densities(problem).items():
        if density.formula is not None:
            found[name] = Function(Term(density.formula, time=time), states)
    return {name: function for name, function in found.items() if function.term.coefficient.is_function}


def _densities(problem: Problem) -> dict[str, tuple[Density, float, list[int]]]:
    """Each with its time and its states."""
    found = {"initial": (problem.initial, problem.horizon[0], list(range(len(problem.states))))}
    names = [f"the density of waypoint {k + 1}" for k in range(len(problem.waypoints))]
    for name, condition in zip([*names, "target"], problem.conditions, strict=True):
        if condition.target is not None:
            found[name] = condition.target, condition.time, condition.observed
    return found


def _of_domain(domain: Box | MeshFile, periodic: list[int]) -> str:
    if isinstance(domain, Box):
        holes = [np.append(hole.center, hole.radius) for hole in domain.holes]
        return _of_numbers(domain.bounds, sorted(periodic), *holes)
    digest = hashlib.sha256()
    try:
        with domain.path.open("rb") as file:
            for line in file:
                digest.update(line.rstrip() + b"\n")  # line ends may change on the way to another machine
    except OSError as error:
        raise InputError(f"domain.file: {domain.path} cannot be read: {error.strerror}") from None
    return f"{domain.remesh} {digest.hexdigest()}"


def _of_coefficient(coefficient: Coefficient) -> str:
    if coefficient.is_function:
        return "a function"
    return hashlib.sha256(coefficient.canonical_form.encode()).hexdigest()


def _of_density(density: Density) -> str:
    if density.formula is not None:
        return _of_coefficient(density.formula)
    if len(density.points):  # the fitted mixture may differ between library versions; the samples do not
        return _of_numbers(density.points, [] if density.weights is None else density.weights)
    return _of_numbers(*(part for component in density.components for part in component))


def _of_numbers(*arrays: ArrayLike) -> str:
    digest = hashlib.sha256()
    for given in arrays:
        values = np.asarray(given, float) + 0.0  # −0 becomes 0
        digest.update(repr(values.shape).encode() + values.astype("<f8").tobytes())
    return digest.hexdigest()
