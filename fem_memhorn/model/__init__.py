"""What the user states: dynamics, densities, domain and settings."""

from fem_memhorn.model.angles import doubt_about_unit
from fem_memhorn.model.checks import MAX_NODES, MAX_STEPS
from fem_memhorn.model.coefficients import Coefficient
from fem_memhorn.model.conditions import Condition
from fem_memhorn.model.crowd import CrowdTerms
from fem_memhorn.model.densities import Density
from fem_memhorn.model.domain import Box, MeshFile
from fem_memhorn.model.mixtures import Component
from fem_memhorn.model.problem import Problem
from fem_memhorn.model.settings import Settings
from fem_memhorn.model.terms import Reads, Term
from fem_memhorn.model.text import decode, plain_signs, plain_signs_outside, read_bytes
from fem_memhorn.model.wording import brief, suggest
