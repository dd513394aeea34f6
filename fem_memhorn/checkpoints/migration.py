"""Bringing the state in an older checkpoint up to date."""

from typing import Any

from fem_memhorn.frame.geometry.frame import Frame
from fem_memhorn.supervision.state import Action


def from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 counted its changes of course where version 2 lists them, and it knew one kind of grid."""
    actions = [Action.ADD_STEPS] * old["step_remedies"]
    actions += [Action.MATCH_CHANNELS] * old["tried_mismatch"]
    actions += [Action.RETREAT] * old["retreats"]
    reason = "taken over from a version 1 checkpoint"
    decisions = [{"epoch": len(old["records"]), "action": str(a), "reason": reason} for a in [*actions, Action.BEGIN]]
    rejections = old["watch"]["rejections"]
    search = {"guess": old["trial"], "best": old["best"], "secants": old["secants"], "rejections": rejections}
    kept = {key: old[key] for key in ("penalty", "mismatch", "stages", "levels", "records", "seconds")}
    return kept | {"grid": old["grid"] | {"kind": "Grid"}, "search": search, "decisions": decisions}


def from_version_2(old: dict[str, Any]) -> dict[str, Any]:
    """A frame's multiplier is stored less a guessed price, which is now another. So it is kept only as a start."""
    search, old["grid"]["type"] = old["search"], old["grid"].pop("kind")
    if old["grid"]["type"] != "FrameGrid" or search["best"] is None:
        return old
    decision = {"epoch": len(old["records"]), "action": str(Action.BEGIN), "reason": "taken over from version 2"}
    search = search | {"guess": search["best"]["terminal"], "best": None, "rejections": 0}
    return old | {"search": search, "decisions": [*old["decisions"], decision]}


def from_version_3(old: dict[str, Any]) -> dict[str, Any]:
    """Version 4 has other names for the same things."""
    new = _renamed(old)
    del new["grid"]["type"]
    return new


def from_version_4(old: dict[str, Any]) -> dict[str, Any]:
    """Version 5 has a multiplier for each waypoint, and its frames are stored already joined at the breaks."""
    if (frame := old["grid"].get("frame")) is not None:
        frame["rows"] = Frame(**frame).joined([]).rows
    return old


def from_version_5(old: dict[str, Any]) -> dict[str, Any]:
    """Version 6 has a wider name for what the forward sweep measures."""
    best = old["iteration"]["best"]
    if best is not None:
        best["measured"] = best.pop("reached")
    return old


def _renamed(value: Any) -> Any:
    if isinstance(value, dict):
        return {_NAMES.get(key, key): _renamed(item) for key, item in value.items()}
    return [_renamed(item) for item in value] if isinstance(value, list) else value


_NAMES = {"search": "iteration", "stages": "phases", "terminal": "multiplier"}
MIGRATIONS = (from_version_1, from_version_2, from_version_3, from_version_4, from_version_5)
