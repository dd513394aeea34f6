"""The schemes, and where each keeps its parts. The rest of the package finds a scheme through this table.

The parts are named here and imported at their first use, as entry points are. So reading a policy loads no solver
and no plotting library, and every folder may read the table.
"""

import pkgutil
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Part:
    """A function or a class of this package, as `module:name`. Calling the part calls that."""

    name: str

    def load(self) -> Any:
        return pkgutil.resolve_name(f"fem_memhorn.{self.name}")

    def __call__(self, *arguments: Any) -> Any:
        return self.load()(*arguments)


@dataclass(frozen=True)
class Registration:
    offer: Part  # a `stepping.choice.Offer`: it gives the `Scheme` that plans and solves, if the problem suits it
    read_grid: Part  # its `Grid`, from that grid's entries in a checkpoint
    policy_shapes: Part  # a `storage.policy_file.Expected`: what its policy file must hold
    law: Part  # u(t, x), from a `PolicyFile`
    fields: Part  # its `storage.fields.Fields`, from a result folder
    export_source: Part  # its `export.resampling.Source`, from a `PolicyFile`
    scene: Part  # its `pictures.scene.Scene`, from a `Solution`
    # Of each kind of file. A new version must pass every other scheme's too, since releases before 0.3 told the
    # scheme from the version.
    newest_versions: dict[str, int]


# In the order in which they are offered a problem. Stored files hold these names.
SCHEMES = {
    "mesh": Registration(
        offer=Part("mesh.choice:offer"),
        read_grid=Part("mesh.geometry.grid:read_grid"),
        policy_shapes=Part("mesh.stored:mesh_shapes"),
        law=Part("mesh.stored:mesh_law"),
        fields=Part("mesh.stored:MeshFields"),
        export_source=Part("export.resampling:MeshSource"),
        scene=Part("pictures.mesh_scene:MeshScene"),
        newest_versions={"result": 1, "policy": 1, "checkpoint": 6},
    ),
    "frame": Registration(
        offer=Part("frame.choice:offer"),
        read_grid=Part("frame.geometry.grid:read_grid"),
        policy_shapes=Part("frame.stored:frame_shapes"),
        law=Part("frame.stored:FrameLaw"),
        fields=Part("frame.stored:FrameFields"),
        export_source=Part("export.resampling:FrameSource"),
        scene=Part("pictures.frame_scene:FrameScene"),
        newest_versions={"result": 2, "policy": 3, "checkpoint": 6},
    ),
}
