"""Galerkin's form on Gmsh's tetrahedra, and their sizes."""

import contextlib
import dataclasses

import numpy as np
import pytest
from helpers import ROOT, cli, fitted_rate, in_ci, summary
from mpi4py import MPI
from test_sweeps import manufactured

import fem_memhorn as fm
from fem_memhorn.mesh.geometry.domain.bisection import bisected
from fem_memhorn.mesh.geometry.domain.shape import Shape
from fem_memhorn.mesh.geometry.grid import MeshGrid
from fem_memhorn.mesh.geometry.mesh import edges_of
from fem_memhorn.mesh.operator.cells import CellOperator
from fem_memhorn.mesh.planning.survey import survey
from fem_memhorn.mesh.planning.walls import has_rough_walls
from fem_memhorn.stepping.sweeps import Sweeps, stage_times

BALL = fm.Box([[-1, 1]] * 3, [fm.Hole([0, 0, 0], 0.4)])
AXES = [np.linspace(-1, 1, 9)] * 3
TOWARD_A_POINT = ROOT / "tests" / "cases" / "shapes" / "toward_a_point.toml"


def mean_edge(mesh, near):
    ends = mesh.points[edges_of(mesh.cells)[0]]
    return np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)[near(ends.mean(1))].mean()


@in_ci
def test_it_is_of_second_order_on_unstructured_tetrahedra():
    case, exact = manufactured(3)
    shape, errors, sizes = Shape(case.domain, 3), [], []
    found = survey(case, shape.outline)
    for size in (0.25, 0.16, 0.1):
        mesh = shape.graded([np.array([0.0, 1])] * 3, np.full((2, 2, 2), size), 1)
        grid = MeshGrid(mesh, np.linspace(0, 1, 17), [], 1.0, False, False)
        operator = CellOperator(MPI.COMM_SELF, case, grid, found, stage_times(grid.times), None)
        with contextlib.closing(Sweeps(operator, grid.times, None, {}, 1e-6, euler=False)) as sweeps:
            error = sweeps.backward(exact(1, mesh.points), 1e-9) - exact(0, mesh.points)
        errors.append(np.sqrt(error**2 @ mesh.hat_volumes))
        sizes.append(len(mesh.cells) ** (-1 / 3))
    assert fitted_rate(sizes, errors) > 1.7 and errors[-1] < 5e-3


@pytest.mark.parametrize("is_given", [False, True], ids=["meshed anew", "bisected"])
def test_cells_follow_the_sizes_asked_for(is_given):
    shape, sizes = (
        Shape(BALL, 3),
        np.broadcast_to(np.interp(AXES[0], [-0.5, 0.5], [0.08, 0.3])[:, None, None], (9, 9, 9)),
    )
    mesh = bisected(shape.outline, AXES, sizes) if is_given else shape.graded(AXES, sizes, 1)
    assert 0.08 < mean_edge(mesh, lambda x: x[:, 0] < -0.5) < 0.13
    assert mean_edge(mesh, lambda x: x[:, 0] > 0.6) > 0.2
    assert mesh.volumes.sum() == pytest.approx(8 - 4 / 3 * np.pi * 0.4**3, rel=0.002)
    x = np.random.default_rng(0).uniform(-1, 1, (3000, 3))
    radii = np.linalg.norm(x, axis=1)
    assert mesh.contains(x[radii > 0.4]).all() and not mesh.contains(x[radii < 0.38]).any()
    assert mesh.interpolate(mesh.points, mesh.locate(x[radii > 0.4])) == pytest.approx(x[radii > 0.4])


def test_a_ball_is_smooth_and_the_edge_of_a_window_is_not():
    assert not has_rough_walls(Shape(BALL, 3).outline)
    assert has_rough_walls(Shape(fm.MeshFile(ROOT / "meshes" / "maze_3d.geo"), 3).outline)


@in_ci
def test_two_ranks_agree_with_one(tmp_path):
    path = tmp_path / "problem.toml"
    path.write_text(
        TOWARD_A_POINT.read_text() + "[solver]\nmesh_size = 0.25\nparticles = 1000\nunknowns_per_rank = 500\n"
    )
    for ranks in (1, 2):
        cli("solve", path, "-o", tmp_path / str(ranks), ranks=ranks)
    one, two = summary(tmp_path / "1"), summary(tmp_path / "2")
    assert two["levels"][-1]["ranks"] == 2 and two["cost"] == pytest.approx(one["cost"], rel=1e-4)


@pytest.mark.slow
def test_a_mesh_file_is_refined_where_the_mass_is(tmp_path):
    import meshio

    case, settings = fm.load_problem(TOWARD_A_POINT.with_stem("past_a_ball"))
    outline = Shape(case.domain, 3).outline
    meshio.write_points_cells(tmp_path / "ball.msh", outline.points, [("tetra", outline.cells)], file_format="gmsh22")
    case.domain = fm.MeshFile(tmp_path / "ball.msh")
    solution = fm.solve(case, dataclasses.replace(settings, particles=4000), progress=False)
    assert solution.cost == pytest.approx(2.11513, rel=0.007)  # the file's facets make the ball a little smaller
