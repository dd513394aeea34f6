"""The header of every stored file: its kind, its scheme and the version of its format."""

from pathlib import Path
from typing import Any

from fem_memhorn.errors import StorageError
from fem_memhorn.registry import SCHEMES, Registration


def header_of(kind: str, scheme: str, version: int | None = None) -> dict[str, Any]:
    """A policy gives the oldest version that reads it rightly, so that earlier releases can use it."""
    version = version or SCHEMES[scheme].newest_versions[kind]
    return {"format": f"fem-memhorn {kind}", "format_version": version, "scheme": scheme}


def scheme_of(header: dict[str, Any]) -> str:
    if "scheme" in header:
        return str(header["scheme"])
    # Releases before 0.3 had two schemes, and named neither.
    is_checkpoint = "state" in header
    is_mesh = "mesh" in header["state"]["grid"] if is_checkpoint else header.get("format_version") == 1
    return "mesh" if is_mesh else "frame"


def registration_of(header: dict[str, Any]) -> Registration:
    """Of the scheme that wrote a file whose version has been checked."""
    return SCHEMES[scheme_of(header)]


def check_version(path: Path | str, header: Any, kind: str) -> None:
    if not isinstance(header, dict) or header.get("format") != f"fem-memhorn {kind}":
        raise StorageError(f"{path}: is not a fem-memhorn {kind}")
    scheme = scheme_of(header)
    if scheme not in SCHEMES:
        raise StorageError(f"{path}: is of the scheme '{scheme}', which this release lacks; upgrade fem-memhorn")
    newest = SCHEMES[scheme].newest_versions[kind]
    if header.get("format_version") not in range(1, newest + 1):
        raise StorageError(
            f"{path}: has format version {header.get('format_version')}, and this release reads "
            f"up to version {newest}; upgrade fem-memhorn"
        )
