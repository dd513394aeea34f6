"""Copies of the user's Gmsh files: plain UTF-8, with a line end after the last line, and harmless to their folder."""

import contextlib
import glob
import os
import re
from dataclasses import dataclass
from pathlib import Path

from fem_memhorn.errors import InputError
from fem_memhorn.mesh.geometry.domain.meshing import scripts
from fem_memhorn.model import decode, plain_signs, plain_signs_outside, read_bytes


@dataclass
class Copy:
    path: Path
    has_cracks: bool = False
    moves_its_mesh: bool = False  # so that its geometry is not its shape


def readable_copy(path: Path, folder: Path, shape_only: bool) -> Copy:
    """A clean copy in the empty `folder`, from which the files that it names are still found.

    With `shape_only`, a script loses the statements that make or fix its cells.
    """
    if path.suffix.lower() == ".msh":
        (folder / "domain.msh").write_bytes(_clean_mesh(path))
        return Copy(folder / "domain.msh")
    path = _located(path)
    texts: dict[Path, str] = {}
    _gather_scripts(path, texts)
    whole = "\n".join(texts.values())
    moves_its_mesh = scripts.moves_its_mesh(whole)
    for own_path, text in texts.items():
        text = scripts.without_output(text)
        if shape_only and not moves_its_mesh:
            text = scripts.without_cells(text, whole)
        copy = _mirror_folder(own_path.parent, folder) / own_path.name
        copy.unlink(missing_ok=True)  # a link to the user's file, which must not be written through
        copy.write_bytes(text.encode() + b"\n")
    return Copy(_mirror_folder(path.parent, folder) / path.name, scripts.has_cracks(whole), moves_its_mesh)


def _clean_mesh(path: Path) -> bytes:
    data = read_bytes(path)
    start = data[:24].split()
    if start[:1] == [b"$MeshFormat"] and start[2:3] == [b"1"]:
        return data  # binary
    if re.match(rb"\s*\(\d+ ", data):
        raise InputError(
            "is an ANSYS Fluent mesh, not a Gmsh mesh. meshio writes that for .msh unless it is given "
            'file_format="gmsh22"'
        )
    text = plain_signs(decode(data, path)).lstrip()
    # Gmsh would run any other content as a script.
    if not text.startswith("$MeshFormat"):
        raise InputError("is not a Gmsh mesh of version 2.2 or 4.1: it does not start with $MeshFormat")
    return text.encode()


def _located(path: Path) -> Path:
    """Links to folders are followed. One to the file is not, since its names are relative to where it seems to be."""
    return path.parent.resolve() / path.name


def _gather_scripts(path: Path, texts: dict[Path, str]) -> None:
    """Add this script's text, and that of every script which it may run."""
    text = plain_signs_outside(decode(read_bytes(path), path), scripts.STRING_OR_COMMENT)
    texts[path] = text
    for pattern in scripts.named_scripts(text):
        for named in _matches(path.parent, pattern):
            if named not in texts:
                with contextlib.suppress(InputError):  # if it is truly needed, Gmsh will complain of it
                    _gather_scripts(named, texts)


def _matches(folder: Path, pattern: str) -> list[Path]:
    found = [folder / name for name in sorted(glob.glob(pattern, root_dir=folder))]  # noqa: PTH207 (it may be absolute)
    return [_located(path) for path in found if os.path.isfile(path)]  # noqa: PTH113 (is_file raises for a long name)


def _mirror_folder(folder: Path, root: Path) -> Path:
    """A real folder under `root` with links to all that `folder` holds, and likewise each one above it.

    A script may work out a file's name, or reach upwards for it, so no list of files would do.
    """
    is_top = folder == folder.parent
    mirror = root / "files" if is_top else _mirror_folder(folder.parent, root) / folder.name
    if mirror.is_symlink():
        mirror.unlink()
    if not mirror.exists():
        mirror.mkdir()
        with contextlib.suppress(PermissionError):  # a folder may let us through without showing its content
            for entry in folder.iterdir():
                (mirror / entry.name).symlink_to(entry)
    return mirror
