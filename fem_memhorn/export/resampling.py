"""What an export asks of a stored policy: its control on a lattice, and points where the mass is."""

from typing import Protocol

import numpy as np

from fem_memhorn.frame.geometry.series import FrameSeries
from fem_memhorn.frame.stored import read_frame
from fem_memhorn.geometry import Lattice, Space
from fem_memhorn.geometry.times import regraded
from fem_memhorn.mesh.geometry.domain.triangulation import straight_walls
from fem_memhorn.mesh.geometry.facets import Facets
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.mesh.geometry.series import MeshSeries
from fem_memhorn.runtime.arrays import Floats, Ints
from fem_memhorn.storage.policy_file import PolicyFile

EVEN_SHARE = 0.25  # of a mesh's lattice, spread evenly and not as its nodes are
THIN = 0.01  # of the domain: about one cell of an exported lattice, which would blur the two sides of such a wall


class Source(Protocol):
    times: Floats
    space: Space
    counts: Ints  # about how many nodes it has along each axis
    thin_walls: Floats  # the corners of their facets; with any, its lattice is upright and stands still

    def at(self, t: float, counts: Ints) -> tuple[Lattice, Floats, Floats]:
        """A lattice whose rings are closed, the control on it, and the gain beyond it."""

    def places(self, k: int, masses: Floats | None, count: int, rng: np.random.Generator) -> tuple[float, Floats]:
        """A time within step k, and points where its nodes' masses are. With none, the nodes stand for them."""


class FrameSource:
    def __init__(self, file: PolicyFile) -> None:
        frame, self.space = read_frame(file)
        self.times = frame.times
        self.counts = frame.counts
        self.thin_walls = np.zeros((0, len(self.counts), len(self.counts)))
        self._gains = file["gains"]
        self._series = FrameSeries(frame, self.space, lambda k: file[f"control/{k}"])

    def at(self, t: float, counts: Ints) -> tuple[Lattice, Floats, Floats]:
        stored, values = self._series.at(t)
        axes = [regraded(axis, count - 1) for axis, count in zip(stored.closed_axes, counts, strict=True)]
        lattice = Lattice(stored.centre, stored.shear, axes, np.zeros_like(stored.periods))
        control, _ = stored.nearest(values, lattice.points)
        next_time = min(int(self.times.searchsorted(t)), len(self.times) - 1)
        return lattice, control, self._gains[next_time]

    def places(self, k: int, masses: Floats | None, count: int, rng: np.random.Generator) -> tuple[float, Floats]:
        t = rng.uniform(self.times[k], self.times[k + 1])
        if masses is None:
            masses = self._guessed_masses()
        nodes = rng.choice(len(masses), count, p=masses / masses.sum())
        lattice, _ = self._series.at(t)
        return t, lattice.in_cells(nodes, rng.random((count, len(self.counts))))

    def _guessed_masses(self) -> Floats:
        """The outer nodes hold only tails, so take a Gaussian that falls to e⁻⁴ at the ends of each open axis."""
        indices = np.indices(tuple(self.counts)).reshape(len(self.counts), -1).T
        from_middle = 2 * indices / (self.counts - 1) - 1
        return np.asarray(np.exp(-4 * (from_middle**2 * self.space.free).sum(1)))


class MeshSource:
    def __init__(self, file: PolicyFile) -> None:
        mesh = Mesh(file["points"], file["cells"])
        mesh.prepare_for_points_outside()
        self.times = file["times"]
        self.space = Space(mesh.bounds[0], mesh.bounds[1], np.zeros(mesh.dim, bool))
        self.counts = np.full(mesh.dim, round(len(mesh.points) ** (1 / mesh.dim)))
        self.thin_walls = _thin_walls(mesh)
        self._mesh = mesh
        self._series = MeshSeries(mesh, self.times, lambda k: file[f"control/{k}"])
        # The last lattice, by its counts, with its nodes located in the mesh. It serves every time.
        self._laid: dict[tuple[int, ...], tuple[Lattice, tuple[Ints, Floats]]] = {}

    def at(self, t: float, counts: Ints) -> tuple[Lattice, Floats, Floats]:
        key = tuple(counts.tolist())
        if key not in self._laid:
            lattice = self._lattice(key)
            self._laid = {key: (lattice, self._mesh.locate_nearest(lattice.points))}
        lattice, located = self._laid[key]
        control = self._mesh.interpolate(self._series.at(t), located)
        no_gain = np.zeros((control.shape[1], self._mesh.dim))
        return lattice, control, no_gain

    def places(self, k: int, masses: Floats | None, count: int, rng: np.random.Generator) -> tuple[float, Floats]:
        mesh = self._mesh
        odds = np.ones(len(mesh.cells)) if masses is None else self._cell_masses(masses)
        cells = rng.choice(len(odds), count, p=odds / odds.sum())
        t = rng.uniform(self.times[k], self.times[k + 1])
        barycentric = rng.dirichlet(np.ones(mesh.dim + 1), count)
        return t, np.einsum("ki,kij->kj", barycentric, mesh.points[mesh.cells[cells]])

    def _lattice(self, counts: tuple[int, ...]) -> Lattice:
        mesh = self._mesh
        centre = mesh.bounds.mean(0)
        coordinates = (mesh.points - centre).T
        axes = [_graded_like(along, count) for along, count in zip(coordinates, counts, strict=True)]
        return Lattice(centre, np.eye(mesh.dim), axes, np.zeros(mesh.dim))

    def _cell_masses(self, node_masses: Floats) -> Floats:
        mesh = self._mesh
        density = node_masses / mesh.hat_volumes
        return np.asarray(density[mesh.cells].mean(1) * mesh.volumes)


def _thin_walls(mesh: Mesh) -> Floats:
    if mesh.is_box:
        return np.zeros((0, mesh.dim, mesh.dim))
    centres = mesh.centres(mesh.walls)
    outward = mesh.wall_normals * mesh.extent
    outward *= mesh.extent / np.linalg.norm(outward, axis=1, keepdims=True)
    is_thin = (mesh.cells_behind_walls >= 0) | mesh.contains(centres + THIN * outward)
    walls = mesh.walls[is_thin]
    if mesh.dim == 2 and is_thin.any():  # a straight wall takes one entry, however many nodes it has
        straight = straight_walls(mesh, kept=np.zeros(0, np.int64))
        walls = straight[Facets(mesh.points[straight]).nearest(centres[is_thin])[0]]
    _, distinct = np.unique(mesh.in_unit_box(mesh.centres(walls)).round(9), axis=0, return_index=True)
    return np.asarray(mesh.points[walls[distinct]])


def _graded_like(coordinates: Floats, count: int) -> Floats:
    """An axis that is fine where there are many of those coordinates."""
    shares = np.linspace(0, 1, count)
    graded = np.quantile(coordinates, shares)
    even = coordinates.min() + shares * np.ptp(coordinates)
    return (1 - EVEN_SHARE) * graded + EVEN_SHARE * even
