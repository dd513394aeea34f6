"""Meshes, Gmsh files, and the particles' walls."""

import codecs

import numpy as np
import pytest
from drawings import save_msh
from helpers import ROOT, in_ci, problem, solve
from hypothesis import given
from hypothesis import strategies as st

import fem_memhorn as fm
from fem_memhorn.flight.particles import fly
from fem_memhorn.mesh.geometry.chart import Chart
from fem_memhorn.mesh.geometry.domain.shape import Shape

MAZE = ROOT / "meshes" / "maze.geo"
MAZE_AREA = 6 - 2 * 0.13


def outline(domain, dim=2):
    return Shape(domain, dim).outline


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_every_msh_flavour_gives_the_same_mesh(tmp_path, version, binary, grouped):
    reference = outline(fm.MeshFile(save_msh(tmp_path / "reference.msh", MAZE)))
    mesh = outline(
        fm.MeshFile(save_msh(tmp_path / "a.msh", MAZE, grouped=grouped, MshFileVersion=version, Binary=binary))
    )
    assert mesh.volumes.sum() == pytest.approx(MAZE_AREA)
    assert np.sort(mesh.volumes) == pytest.approx(np.sort(reference.volumes))


@pytest.mark.parametrize("options", [{"ElementOrder": 2}, {"RecombineAll": 1}])
def test_quadratic_and_quadrilateral_meshes_are_read(tmp_path, options):
    assert outline(fm.MeshFile(save_msh(tmp_path / "a.msh", MAZE, **options))).volumes.sum() == pytest.approx(MAZE_AREA)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("suffix", [".geo", ".msh"])
def test_gmsh_files_saved_on_windows(tmp_path, suffix, encoding):
    text = (MAZE if suffix == ".geo" else save_msh(tmp_path / "clean.msh", MAZE)).read_text()
    path = tmp_path / f"my 'maze' $(x){suffix}"
    path.write_bytes(codecs.encode(text.replace("\n", "\r\n").rstrip(), encoding))
    assert outline(fm.MeshFile(path)).volumes.sum() == pytest.approx(MAZE_AREA)


def test_a_script_named_msh_is_not_run(tmp_path):
    (tmp_path / "a.msh").write_text(f'Printf("ran") > "{tmp_path}/ran";\n')
    with pytest.raises(fm.InputError, match="not a Gmsh mesh"):
        outline(fm.MeshFile(tmp_path / "a.msh"))
    assert not (tmp_path / "ran").exists()


@in_ci
def test_the_users_own_mesh_can_be_kept(tmp_path):
    path = save_msh(tmp_path / "a.msh", ROOT / "meshes" / "annulus.geo", MeshSizeMax=0.07)
    ends = {"initial": fm.Gaussian([-0.7, 0.7], 0.05), "target": fm.Gaussian([0.3, 0.9], 0.05)}
    kept, remeshed = (solve(problem(domain=fm.MeshFile(path, remesh), **ends)) for remesh in (False, True))
    assert kept.summary["unknowns"] == len(outline(fm.MeshFile(path)).points)
    assert kept.cost == pytest.approx(remeshed.cost, rel=0.02)


@pytest.fixture(scope="module")
def holed():
    return Shape(fm.Box([[0, 2], [0, 1]], [fm.Hole([0.6, 0.5], 0.25), fm.Hole([2, 0.1], 0.3)]), 2)


@given(st.integers(3, 30), st.integers(3, 30), st.floats(-3, 3), st.floats(0.05, 20))
def test_any_lattice_fills_the_domain_exactly(holed, columns, rows, angle, anisotropy):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    chart = Chart(holed.outline, np.diag([1, anisotropy]), np.eye(2), turn)
    axes = [np.linspace(*ends, count) for ends, count in zip(chart.outline.bounds.T, (columns, rows), strict=True)]
    mesh = holed.mesh(axes, chart)
    assert mesh.volumes.sum() == pytest.approx(holed.outline.volumes.sum(), rel=1e-9)
    assert mesh.volumes.min() > 1e-12


@pytest.mark.parametrize("dim", [2, 3])
def test_a_point_in_a_hole_gets_the_nearest_wall(dim):
    mesh = outline(fm.Box([[-1, 1]] * dim, [fm.Hole([0] * dim, 0.5)]), dim)
    directions = np.random.default_rng(0).normal(size=(200, dim))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    feet = mesh.interpolate(mesh.points, mesh.locate_nearest(0.45 * directions))
    assert abs(feet - 0.5 * directions).max() < 0.02


def test_reflection_is_along_the_conormal():
    mesh = outline(fm.Box([[0, 1], [0, 1]]))
    end = mesh.move(np.array([[0.9, 0.5]]), np.array([[0.2, 0.0]]), np.array([[[1, 0.5], [0.5, 1]]]))
    assert end[0] == pytest.approx([0.9, 0.4])


def test_no_step_jumps_a_thin_wall():
    mesh = outline(fm.MeshFile(MAZE))
    assert mesh.move(np.array([[0.9, 0.5]]), np.array([[0.3, 0.0]]), np.eye(2)[None])[0] == pytest.approx([0.7, 0.5])


def test_free_particles_stay_uniform_under_correlated_noise(holed):
    """Only conormal reflection keeps the uniform density still."""
    mesh, rng = holed.outline, np.random.default_rng(0)
    x = rng.uniform([0, 0], [2, 1], (30_000, 2))
    x = x[mesh.contains(x)]
    case, times = problem(noise=[[0.5, 0], [0.4, 0.3]]), np.linspace(0, 1, 60)
    *_, last = fly(case, mesh, lambda t, x: 0 * x, x, times, lambda p: rng.normal(size=(len(x), p)))
    before, after = (np.histogram2d(*points.T, 4, [[0, 2], [0, 1]])[0] for points in (x, last.x))
    assert mesh.contains(last.x).all()
    assert (abs(after - before) < 4 * np.sqrt(2 * before)).all()
