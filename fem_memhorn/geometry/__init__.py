"""What both schemes share of space and time."""

from fem_memhorn.geometry.lattice import FIRST_DERIVATIVE, Lattice, tensor_points
from fem_memhorn.geometry.points import at_each_time, checked_points
from fem_memhorn.geometry.quadratic import Quadratic
from fem_memhorn.geometry.sampling import even_points, normal_points, systematic
from fem_memhorn.geometry.space import Space, on_space
from fem_memhorn.geometry.spacing import dual_lengths, lattice_volumes, lines_along, middles, slowly_growing
from fem_memhorn.geometry.times import (
    arrivals,
    at_times,
    break_steps,
    cached_rows,
    cut_steps,
    from_within,
    pieces,
    step_count,
)
