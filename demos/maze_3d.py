"""A swarm through three rooms that are read from a Gmsh file. The windows between them lie in opposite corners.

    dx = u dt + 0.6 dw          cost  E ∫ ½ |u|² dt  over 0 ≤ t ≤ 2

Open solution.xdmf in ParaView to see the density move, with a Contour filter on `rho`.
"""

import os
import sys
from pathlib import Path

import h5py
import numpy as np
import pyvista
from mpi4py import MPI

import fem_memhorn as fm

problem = fm.Problem(
    states=["x", "y", "z"],
    horizon=[0, 2],
    drift=[0, 0, 0],
    input=1,
    noise=0.6,
    domain=fm.MeshFile(Path(__file__).resolve().parent.parent / "meshes" / "maze_3d.geo"),
    initial=fm.Gaussian([0.45, 0.8, 0.8], 0.03),
    target=fm.Gaussian([2.55, 0.8, 0.8], 0.03),
)
MOMENTS = {0: "#2c7bb6", 0.5: "#00a087", 1.5: "#fdae61", 2: "#d7191c"}


def draw(solution: fm.Solution, file: Path) -> None:
    """The inner walls, a surface of the density at four times, and some flown paths."""
    if not os.environ.get("DISPLAY"):
        os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")
    plotter = pyvista.Plotter(off_screen=True, window_size=[1000, 620])
    with h5py.File(solution.folder / "solution.h5") as data:
        mesh = pyvista.UnstructuredGrid({pyvista.CellType.TETRA: data["cells"][()]}, data["points"][()])
        for t, colour in MOMENTS.items():
            rho = data[f"rho/{abs(solution.times - t).argmin()}"][:, 0]
            surface = mesh.contour([0.45 * rho.max()], rho).smooth(n_iter=30, relaxation_factor=0.1)
            plotter.add_mesh(surface, color=colour, smooth_shading=True, label=f"t = {t:g}")
    walls = mesh.extract_surface(algorithm="dataset_surface")
    centres = walls.cell_centers().points
    is_inner = ((centres > mesh.points.min(0) + 1e-6) & (centres < mesh.points.max(0) - 1e-6)).all(1)
    plotter.add_mesh(walls.extract_cells(is_inner), color="grey", opacity=0.3, show_scalar_bar=False)
    plotter.add_mesh(walls.extract_feature_edges(), color="black", line_width=1)
    for path in np.swapaxes(solution.simulate(4).states, 0, 1):
        plotter.add_mesh(pyvista.lines_from_points(path[:: 1 + len(path) // 120]), color="#444444", line_width=1.5)
    plotter.add_legend(bcolor=None, size=(0.12, 0.2), face="circle")
    plotter.camera_position = [(-0.2, -4.4, 2.9), (1.5, 0.8, 0.7), (0, 0, 1)]
    plotter.screenshot(file)
    plotter.close()


def main(coarse: bool = False, output: Path | None = None) -> fm.Solution:
    output = output or Path("results/maze_3d" + "_coarse" * coarse)
    settings = fm.Settings(tolerance=0.02, cost_tolerance=0.05, particles=4000) if coarse else fm.Settings()
    solution = fm.solve(problem, settings, output=output, resume=True)
    if MPI.COMM_WORLD.rank == 0:
        draw(solution, output / "rooms.png")
        print(f"{solution.message}\nDrew {output / 'rooms.png'}")
    return solution


if __name__ == "__main__":
    main("--coarse" in sys.argv)
