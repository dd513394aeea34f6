"""Editing the text of Gmsh scripts. Lines keep their numbers, for Gmsh's messages."""

import glob
import re
import uuid
from pathlib import PurePosixPath

_COMMENT = r"//.*|/\*[\s\S]*?\*/"
_STRING = r"\"[^\"\n]*\"|'[^'\n]*'"
STRING_OR_COMMENT = re.compile(rf"{_COMMENT}|{_STRING}")
_NO_STATEMENT = rf"{_COMMENT}|{_STRING}|\b(?:Macro|Function|Background)\s+\w+"
_ARGUMENTS = rf"(?:{_COMMENT}|{_STRING}|[^;\"'])*+"
_BEFORE_AN_ARGUMENT = r"\b(?=\s*[\w\"'(])"  # or else the word is a variable or a family of options

_WRITES = (
    rf"(?:Save|Print|CreateDirectory|DeleteFile|RenameFile){_BEFORE_AN_ARGUMENT}{_ARGUMENTS};"
    rf"|Printf(?={_ARGUMENTS};)(?:{_STRING}|[^;\"'])*?[)\]]\s*>{_ARGUMENTS};"
)
_READS = r"(?:Include|Merge|ShapeFromFile)\b"
# The built-in kernel has no way to take these back.
_FIXES_CELLS = rf"(?:Transfinite|TransfQuadTri|Recombine|QuadTri\w+|ScaleLastLayer|Layers(?=\s*\{{))\b{_ARGUMENTS};"
_MESHES = rf"Mesh{_BEFORE_AN_ARGUMENT}{_ARGUMENTS};"
_USES_A_MESH = r"(?:Plugin|ClassifySurfaces|CreateGeometry|CreateTopology|AdaptMesh)\b|Merge\b[^;]*\.(?:msh|stl)"
_BOUNDARY_LAYER = r"Extrude\s*\{\s*(?:Surface|Curve|Line)\b"  # here the layers are the shape


def has_cracks(text: str) -> bool:
    return bool(_statements(r"Plugin\s*\(\s*Crack\s*\)\s*\.\s*Run\b", text))


def moves_its_mesh(text: str) -> bool:
    return bool(_statements(r"TransformMesh\b", text))


def named_scripts(text: str) -> list[str]:
    """Patterns for the scripts that it may run, relative to its folder."""
    strings = [found[1:-1] for found in STRING_OR_COMMENT.findall(text) if found[0] in "\"'"]
    patterns = [glob.escape(string) for string in strings if string.lower().endswith(".geo")]
    for statement in _statements(rf"{_READS}{_ARGUMENTS};", text):
        own = [found[1:-1] for found in re.findall(_STRING, statement)]
        if not re.fullmatch(rf"\w+[\s(]*(?:{_STRING})[\s)]*;", statement):  # it works out the name
            folders = {"", *(string.rpartition("/")[0] for string in strings)}
            patterns += [str(PurePosixPath(glob.escape(folder), "*.geo")) for folder in sorted(folders)]
        elif statement.startswith("Include"):
            patterns.append(glob.escape(own[0]))
    return patterns


def without_output(text: str) -> str:
    """It writes no file, except to read it back, and then under a name of our own. `Exit` ends only the script."""
    renamed: dict[str, str] = {}

    def edit(match: re.Match[str]) -> str:
        if match["exit"]:
            return "Abort"
        if not match["statement"]:
            return renamed.get(match[0], match[0])
        target = re.fullmatch(rf"(?:Save|Printf.*>)\s*({_STRING})\s*;", match[0], re.DOTALL)
        if not target or not re.search(rf"{_READS}[\s(]*{re.escape(target[1])}", text[match.end() :]):
            return _blank(match[0])
        suffix = PurePosixPath(target[1][1:-1]).suffix
        name = renamed.setdefault(target[1], f'"{uuid.uuid4().hex}{suffix}"')
        return f"{match[0][: target.start(1)]}{name};"

    return re.sub(rf"{_NO_STATEMENT}|(?<![\w.])(?:(?P<statement>{_WRITES})|(?P<exit>Exit\b[^;\n]*(?=;)))", edit, text)


def without_cells(text: str, whole: str) -> str:
    """It neither fixes its cells nor meshes itself, unless the shape needs that. `whole` is all the scripts' text."""
    if not _statements(_BOUNDARY_LAYER, text):
        text = _without(_FIXES_CELLS, text)
    if not _statements(_USES_A_MESH, whole):
        text = _without(_MESHES, text)
    return text


def _pattern(statement: str) -> re.Pattern[str]:
    return re.compile(rf"{_NO_STATEMENT}|(?<![\w.])(?P<statement>{statement})")


def _statements(statement: str, text: str) -> list[str]:
    return [match[0] for match in _pattern(statement).finditer(text) if match["statement"]]


def _without(statement: str, text: str) -> str:
    return _pattern(statement).sub(lambda match: _blank(match[0]) if match["statement"] else match[0], text)


def _blank(text: str) -> str:
    return "\n" * text.count("\n")
