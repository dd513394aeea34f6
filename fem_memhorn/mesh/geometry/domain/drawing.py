"""The user's drawing as Gmsh meshes it, by whichever recipe works."""

import dataclasses

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.mesh.geometry.domain.meshing.messages import Recipe, Reply, Request
from fem_memhorn.mesh.geometry.domain.meshing.process import GmshFailed, RecipeFailed, Say, run_gmsh
from fem_memhorn.mesh.geometry.domain.outline import Outline
from fem_memhorn.mesh.geometry.domain.soundness import NotJoined, SoundMesh, sound_mesh
from fem_memhorn.mesh.geometry.mesh import Mesh
from fem_memhorn.model import Box, MeshFile
from fem_memhorn.runtime.arrays import Floats

# Of the drawing's size. Flat facets on curved walls lose less, so a mesh that is further off has lost or gained a part.
OTHER_SHAPE = 0.25


class Drawing:
    def __init__(self, domain: Box | MeshFile, dim: int, say: Say | None) -> None:
        self._domain = domain
        self._dim = dim
        self._say = say
        self._is_fixed = isinstance(domain, MeshFile) and not domain.remesh
        self._joins = False
        try:
            reply, sound = self._first_that_works(self._recipes(), Request(dim, is_fixed=self._is_fixed))
        except InputError as error:
            raise InputError(self._with_key(error)) from None
        self.outline = Outline.drawn(sound.mesh, reply, sound.left_out)
        self.is_given = reply.is_given  # as cells, which can be refined but not made anew
        if say is not None:
            for note in sound.notes:
                say(self._with_key(note))

    def graded(self, axes: list[Floats], sizes: Floats, sides: float, nodes: float) -> Mesh | None:
        """With those `sizes` at a lattice's points, which ask for so many `nodes`. None if Gmsh cannot make it."""
        if self.is_given:
            return None
        request = Request(self._dim, axes=axes, sizes=sizes, sides=sides, nodes=nodes)
        try:
            _, sound = self._first_that_works([Recipe.USUAL, Recipe.OTHER_ALGORITHMS], request)
        except InputError:
            return None
        is_same_shape = abs(sound.mesh.volumes.sum() / self.outline.measure - 1) < OTHER_SHAPE
        return sound.mesh if is_same_shape else None

    def _recipes(self) -> list[Recipe]:
        if self._is_fixed:
            return [Recipe.OWN_SIZES]
        second = Recipe.CURVES_ONLY if self._dim == 2 else Recipe.OTHER_ALGORITHMS
        return [Recipe.USUAL, second, Recipe.OWN_SIZES]

    def _first_that_works(self, recipes: list[Recipe], request: Request) -> tuple[Reply, SoundMesh]:
        failures = []
        for recipe in recipes:
            try:
                return self._joined(dataclasses.replace(request, recipe=recipe.value))
            except RecipeFailed as failure:
                failures.append(failure)
        in_our_words = [failure for failure in failures if not isinstance(failure, GmshFailed)]  # with place and cure
        raise (in_our_words or failures)[0]

    def _joined(self, request: Request) -> tuple[Reply, SoundMesh]:
        """Gmsh joins parts better than their cells can be joined, since it knows their curves."""
        reply = self._ask(dataclasses.replace(request, joins=self._joins))
        is_last_try = self._joins or not reply.has_geometry
        try:
            return reply, sound_mesh(reply, self._dim, may_refill=is_last_try and not self._is_fixed)
        except NotJoined:
            if is_last_try:
                raise
        self._joins = True
        return self._joined(request)

    def _ask(self, request: Request) -> Reply:
        if isinstance(self._domain, MeshFile):
            return run_gmsh(dataclasses.replace(request, path=str(self._domain.path)), self._say)
        bounds = self._domain.bounds
        holes = [np.r_[hole.center, hole.radius] for hole in self._domain.holes]
        reply = run_gmsh(dataclasses.replace(request, box=bounds, holes=holes), self._say)
        reply.points[:, : self._dim] = reply.points[:, : self._dim].clip(*bounds.T)
        return reply

    def _with_key(self, text: object) -> str:
        if isinstance(self._domain, Box):
            return f"domain.holes: {text}"
        path = self._domain.path
        cause = str(text).removeprefix(f"{path}: ").removeprefix(f"{path.resolve()}: ")
        return f"domain.file: {path}: {cause}"
