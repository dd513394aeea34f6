"""Which formats this release reads. Each scheme's can advance without the other's."""

from pathlib import Path
from typing import Any

from fem_memhorn.errors import StorageError

# A policy is written in the oldest version that reads it rightly. Any new version must pass the other scheme's too,
# since releases before 0.3 told the scheme from the version.
NEWEST = {"result": {"mesh": 1, "frame": 2}, "policy": {"mesh": 1, "frame": 3}, "checkpoint": {"mesh": 5, "frame": 5}}


def header_of(kind: str, scheme: str, version: int | None = None) -> dict[str, Any]:
    return {"format": f"fem-memhorn {kind}", "format_version": version or NEWEST[kind][scheme], "scheme": scheme}


def scheme_of(header: dict[str, Any]) -> str:
    if "scheme" in header:
        return str(header["scheme"])
    is_mesh = "mesh" in header["state"]["grid"] if "state" in header else header.get("format_version") == 1
    return "mesh" if is_mesh else "frame"


def check_version(path: Path | str, header: Any, kind: str) -> None:
    if not isinstance(header, dict) or header.get("format") != f"fem-memhorn {kind}":
        raise StorageError(f"{path}: is not a fem-memhorn {kind}")
    newest = NEWEST[kind].get(scheme_of(header), 0)
    if header.get("format_version") not in range(1, newest + 1):
        raise StorageError(
            f"{path}: has format version {header.get('format_version')}, and this release reads "
            f"up to version {newest}; upgrade fem-memhorn"
        )
