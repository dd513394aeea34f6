"""Feedback controllers for density steering, by Sinkhorn with memory on finite elements."""

from fem_memhorn.api import solve
from fem_memhorn.errors import InputError, MemhornError, StorageError
from fem_memhorn.model.conditions import Waypoint
from fem_memhorn.model.crowd import Crowd
from fem_memhorn.model.densities import Gaussian
from fem_memhorn.model.domain import Box, Hole, MeshFile
from fem_memhorn.model.problem import Problem
from fem_memhorn.model.problem_file import load_problem
from fem_memhorn.model.samples.reading import Samples
from fem_memhorn.model.settings import Settings
from fem_memhorn.pictures.gallery import plot
from fem_memhorn.policy import Policy, load_policy
from fem_memhorn.solution import NotConverged, Solution, load_solution

__version__ = "0.3.0"

__all__ = [
    "Box",
    "Crowd",
    "Gaussian",
    "Hole",
    "InputError",
    "MemhornError",
    "MeshFile",
    "NotConverged",
    "Policy",
    "Problem",
    "Samples",
    "Settings",
    "Solution",
    "StorageError",
    "Waypoint",
    "load_policy",
    "load_problem",
    "load_solution",
    "plot",
    "solve",
]
