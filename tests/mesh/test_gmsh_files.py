"""Gmsh scripts and meshes as its tutorials and other programs write them."""

import meshio
import numpy as np
import pytest

import fem_memhorn as fm
from fem_memhorn.mesh.geometry.domain.meshing import process
from fem_memhorn.mesh.geometry.domain.shape import Shape

SQUARE = """Point(1) = {0, 0, 0}; Point(2) = {2, 0, 0}; Point(3) = {2, 2, 0}; Point(4) = {0, 2, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1}; Curve Loop(1) = {1:4};
"""
FILLED = SQUARE + "Plane Surface(1) = {1};\n"
ARCS = """Point(5) = {1, 1, 0}; Point(6) = {1.5, 1, 0}; Point(7) = {1, 1.5, 0};
Point(8) = {0.5, 1, 0}; Point(9) = {1, 0.5, 0};
Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 8}; Circle(7) = {8, 5, 9}; Circle(8) = {9, 5, 6};
Curve Loop(2) = {5:8}; Plane Surface(1) = {1, 2};
"""
BESIDE = """Point(11) = {2, 0, 0}; Point(12) = {3, 0, 0}; Point(13) = {3, TOP, 0}; Point(14) = {2, TOP, 0};
Line(11) = {11, 12}; Line(12) = {12, 13}; Line(13) = {13, 14}; Line(14) = {14, 11};
Curve Loop(2) = {11:14}; Plane Surface(2) = {2};
"""
OCC = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 2};\n'
HOLED = 4 - 48 * 0.25 * np.sin(np.pi / 48)  # less a 96-gon


def outline(folder, text, dim=2, remesh=True):
    (folder / "a.geo").write_text(text)
    return Shape(fm.MeshFile(folder / "a.geo", remesh), dim).outline


def write_mesh(path, points, cells, file_format="gmsh22"):
    kind = "triangle" if len(cells[0]) == 3 else "quad"
    meshio.write(path, meshio.Mesh(np.pad(points, ((0, 0), (0, 1))) * 1.0, [(kind, cells)]), file_format)
    return fm.MeshFile(path)


@pytest.mark.parametrize(
    ("text", "area"),
    [
        (SQUARE + ARCS + "Transfinite Curve{5:8} = 2; // the file's own cells are not the shape\n", HOLED),
        (FILLED + 'Field[1] = MathEval; Field[1].F = "0.3"; Background Field = 1; Recombine Surface{1};', 4),
        (OCC + "Rectangle(2) = {2, 0.31, 0, 1, 1}; Disk(3) = {9, 9, 0, 1}; Physical Surface(1) = {1, 2};", 5),
        (FILLED + BESIDE.replace("TOP", "2") + "Mesh.ScalingFactor = 0.1;", 0.06),
        (FILLED + BESIDE.replace("TOP", "0.77"), 4.77),
    ],
    ids=["arcs", "size field and quadrangles", "touching in part", "doubled side, scaled", "sides that overlap"],
)
def test_a_script_gives_its_shape(tmp_path, text, area):
    assert outline(tmp_path, text).volumes.sum() == pytest.approx(area)


@pytest.mark.slow
def test_a_layered_extrusion_with_arcs_gives_tetrahedra(tmp_path):
    mesh = outline(
        tmp_path, SQUARE + ARCS + "Extrude {0, 0, 1} { Surface{1}; Layers{ {1, 1}, {0.5, 1} }; Recombine; }", 3
    )
    assert mesh.volumes.sum() == pytest.approx(4 - np.pi / 4, rel=0.005)


def test_included_files_are_found_and_cleaned_but_never_changed(tmp_path):
    inner = tmp_path / 'it\'s "here"'
    inner.mkdir()
    files = {
        tmp_path / "walls \u2013 1.geo": SQUARE.replace("2, 0, 0", "2, \u22120, 0").encode("utf-16"),
        inner / "part2.geo": ARCS.encode(),
    }
    for path, content in files.items():
        path.write_bytes(content)
    text = '\ufeffInclude "../walls \u2013 1.geo";\nMerge Sprintf("part%g.geo", 2);'
    assert outline(inner, text).volumes.sum() == pytest.approx(HOLED)
    assert {path: path.read_bytes() for path in files} == files and (inner / "a.geo").read_text() == text


def test_a_script_may_merge_a_mesh_whose_parts_repeat_their_nodes(tmp_path):
    write_mesh(tmp_path / "b.msh", [[0, 0], [2, 0], [0, 1], [2, 0], [2, 1], [0, 1]], [[0, 1, 2], [3, 4, 5]])
    mesh = outline(tmp_path, 'Merge "b.msh";')
    assert (len(mesh.points), mesh.volumes.sum()) == (4, pytest.approx(2))


def test_the_scripts_own_refinement_is_kept(tmp_path):
    text = FILLED + "Transfinite Curve{:} = 3; Transfinite Surface{1}; Mesh 2; RefineMesh; RefineMesh;"
    assert len(outline(tmp_path, text, remesh=False).points) == 9 * 9


@pytest.mark.parametrize("first", [0, 1])
def test_a_quadrilateral_that_is_not_convex_keeps_its_area(tmp_path, first):
    file = write_mesh(tmp_path / "a.msh", [[0, 0], [2, 1], [4, 0], [2, 3]], [np.roll(range(4), first)])
    assert Shape(file, 2).outline.volumes.sum() == pytest.approx(4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (FILLED + 'Include "holes.geo";', "holes.geo"),
        (OCC + "Disk(2) = {1, 1, 0, 0.5};", "overlap.*BooleanDifference"),
    ],
    ids=["missing include", "overlap"],
)
def test_a_script_that_is_not_one_domain_gets_the_cure(tmp_path, text, cause):
    with pytest.raises(fm.InputError, match=cause):
        outline(tmp_path, text)


def test_meshios_default_is_named(tmp_path):
    file = write_mesh(tmp_path / "a.msh", [[0, 0], [1, 0], [0, 1]], [[0, 1, 2]], file_format=None)
    with pytest.raises(fm.InputError, match=r"ANSYS.*gmsh22"):
        Shape(file, 2)


def test_long_meshing_says_so_and_is_ended_at_the_limit(tmp_path, monkeypatch):
    for name, seconds in {"SECONDS_BETWEEN_WORDS": 0.05, "GMSH_SECONDS": 0.3}.items():
        monkeypatch.setattr(process, name, seconds)
    (tmp_path / "a.geo").write_text("Sleep 60;")
    said = []
    with pytest.raises(fm.InputError, match="did not finish"):
        Shape(fm.MeshFile(tmp_path / "a.geo"), 2, said.append)
    assert said and all("still meshing a.geo" in line for line in said)
