"""One look at the problem before any grid: its channels, its jumps, and where its densities lie."""

from fem_memhorn.survey.cells import Cells, Cut, cube_points, is_cut, mean_weights
from fem_memhorn.survey.channels import Channels, find_channels, largest_ratio
from fem_memhorn.survey.defined import defined_fold, defined_points, where_defined
from fem_memhorn.survey.ends import locate_ends, space_of
from fem_memhorn.survey.instants import Instants, find_instants
from fem_memhorn.survey.jumps import Field, Jumps, Segments, find_jumps
from fem_memhorn.survey.means import cliff_cost, coefficient_means, cost_means, entropy_of_rounding, node_values
from fem_memhorn.survey.quadrature import LEAST_JUMP, Quadrature
from fem_memhorn.survey.steps import (
    planned_times,
    steps_toward_a_jump,
    toward_waypoints,
    with_instants,
    with_more_steps,
)
from fem_memhorn.survey.survey import Survey
