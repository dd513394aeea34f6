"""The user's Gmsh files as Gmsh can read them: plain UTF-8, with a line end after the last line."""

import contextlib
import os
import re
from pathlib import Path

from fem_memhorn.errors import InputError
from fem_memhorn.model import decode, plain_signs, plain_signs_outside, read_bytes

_COMMENT = r"//.*|/\*[\s\S]*?\*/"
_STRING_OR_COMMENT = re.compile(rf"{_COMMENT}|\"[^\"\n]*\"|'[^'\n]*'")
_NAMED_SCRIPT = re.compile(rf"{_COMMENT}|\bInclude\s*\(?\s*\"([^\"\n]+)\"|\"([^\"\n]+\.geo)\"", re.IGNORECASE)
# Statements that fix the cells. Gmsh's built-in kernel has no way to take them back.
_STRUCTURE = r"\b(?:Transfinite|TransfQuadTri|Recombine|QuadTri\w+|ScaleLastLayer|Layers(?=\s*\{))\b[^;\"]*;"
_KEPT_OR_STRUCTURE = re.compile(rf"({_STRING_OR_COMMENT.pattern})|{_STRUCTURE}")
_BOUNDARY_LAYER = re.compile(r"\bExtrude\s*\{\s*(?:Surface|Curve|Line)\b")  # here the layers are the shape


def readable_copy(path: Path, folder: Path, shape_only: bool) -> Path:
    """A clean copy in the empty `folder`, from which the files that it names are still found."""
    if path.suffix.lower() == ".msh":
        copy = folder / "domain.msh"
        copy.write_bytes(_clean_mesh(path))
        return copy
    return _mirror_script(path.parent.resolve() / path.name, folder, shape_only, set())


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


def _mirror_script(path: Path, root: Path, shape_only: bool, done: set[Path]) -> Path:
    """Put the cleaned script, and those that it includes, at their own paths under `root`."""
    done.add(path)
    text = plain_signs_outside(decode(read_bytes(path), path), _STRING_OR_COMMENT)
    if shape_only and not _BOUNDARY_LAYER.search(text):
        # The lines keep their numbers, for Gmsh's messages.
        text = _KEPT_OR_STRUCTURE.sub(lambda match: match[1] or "\n" * match[0].count("\n"), text)
    copy = _mirror_folder(path.parent, root) / path.name
    copy.unlink(missing_ok=True)  # a link to the user's file, which must not be written through
    copy.write_bytes(text.encode() + b"\n")
    for match in _NAMED_SCRIPT.finditer(text):
        named = path.parent / (match[1] or match[2] or "")
        if os.path.isfile(named):  # noqa: PTH113 (Path.is_file raises for a name that is too long)
            named = named.parent.resolve() / named.name
            if named not in done:
                _mirror_script(named, root, shape_only, done)
    return copy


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
