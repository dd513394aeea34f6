"""Whatever is drawn, every mesh has its size and its walls."""

import numpy as np
import pytest
from helpers import IN_CI, problem, solve
from random_shapes import PLANS, SOLIDS, as_saved

import fem_memhorn as fm
from fem_memhorn.mesh.geometry.chart import Chart
from fem_memhorn.mesh.geometry.domain.shape import Shape

LONG_RUN = [pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 12)]


def drawn(folder, kind, rng):
    drawing = as_saved(kind(rng), rng)
    (folder / "a.geo").write_text(drawing.text)
    shape = Shape(fm.MeshFile(folder / "a.geo"), drawing.dim)
    assert [path.name for path in folder.iterdir()] == ["a.geo"]
    return drawing, shape


def assert_fills(mesh, drawing, shape, within):
    assert mesh.volumes.sum() == pytest.approx(drawing.measure, rel=within)
    assert mesh.wall_areas.sum() == pytest.approx(drawing.walls, rel=within)
    assert abs(mesh.volumes.sum() - drawing.measure) <= 1.001 * shape.gaps(mesh).sum() + 1e-9 * drawing.measure


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=IN_CI), *LONG_RUN])
@pytest.mark.parametrize("kind", PLANS)
def test_any_lattice_is_fitted_to_a_plan(tmp_path, kind, seed):
    rng = np.random.default_rng(seed)
    drawing, shape = drawn(tmp_path, kind, rng)
    for angle in (0, 0, *rng.uniform(0, 3, 3)):
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        chart = Chart(shape.outline, np.diag([1, 10 ** rng.uniform(-1, 1)]), np.eye(2), turn)
        mesh = shape.mesh(chart.outline.even_axes(rng.choice([6, 11, 13, 21, 41], 2)), chart)
        assert shape.takes_a_lattice
        assert_fills(mesh, drawing, shape, within=2e-4)
        assert (np.bincount(mesh.walls.ravel())[mesh.walls] == 2).all()  # no node joins two sides of an obstacle


@pytest.mark.parametrize("seed", [pytest.param(0, marks=IN_CI), *LONG_RUN])
@pytest.mark.parametrize("kind", [*PLANS, *SOLIDS])
def test_graded_cells_fill_a_plan_or_a_solid(tmp_path, kind, seed):
    rng = np.random.default_rng(seed)
    drawing, shape = drawn(tmp_path, kind, rng)
    axes = shape.outline.even_axes(2)
    length = shape.outline.extent[0]
    sizes = np.broadcast_to([0.03 * length, 0.2 * length], (2,) * drawing.dim).T
    mesh = shape.graded(axes, sizes, sides=1)
    assert_fills(mesh, drawing, shape, within=2e-4 if drawing.dim == 2 else 0.01)
    along = np.delete(mesh.in_unit_box(mesh.points)[:, 0], mesh.walls)  # curved walls have sizes of their own
    assert np.sum(along < 0.3) > 2 * np.sum(along > 0.7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", PLANS)
def test_particles_confirm_the_way_across_a_plan(tmp_path, kind):
    (tmp_path / "a.geo").write_text(kind(np.random.default_rng(0)).text)
    ends = {"initial": fm.Gaussian([1, 3], 0.08), "target": fm.Gaussian([9, 3], 0.08)}
    case = problem(domain=fm.MeshFile(tmp_path / "a.geo"), horizon=[0, 10], noise=0.8, **ends)
    assert solve(case).summary["flown"]["agrees"]
