"""Bringing the state in an older checkpoint up to date."""

from typing import Any

from fem_memhorn.frame.geometry.frame import Frame
from fem_memhorn.supervision.terms import Action


def from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 counted its changes of course where version 2 lists them, and it knew one kind of grid."""
    actions = [Action.ADD_STEPS] * old["step_remedies"]
    actions += [Action.MATCH_CHANNELS] * old["tried_mismatch"]
    actions += [Action.RETREAT] * old["retreats"]
    reason = "taken over from a version 1 checkpoint"
    epoch = len(old["records"])
    decisions = [{"epoch": epoch, "action": str(action), "reason": reason} for action in [*actions, Action.BEGIN]]
    rejections = old["watch"]["rejections"]
    search = {"guess": old["trial"], "best": old["best"], "secants": old["secants"], "rejections": rejections}
    kept = {key: old[key] for key in ("penalty", "mismatch", "stages", "levels", "records", "seconds")}
    return kept | {"grid": old["grid"] | {"kind": "Grid"}, "search": search, "decisions": decisions}


def from_version_2(old: dict[str, Any]) -> dict[str, Any]:
    """A frame's multiplier is stored less a guessed price, which is now another. So it is kept only as a start."""
    search = old["search"]
    old["grid"]["type"] = old["grid"].pop("kind")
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
    frame = old["grid"].get("frame")
    if frame is not None:
        frame["rows"] = Frame(**frame).joined([]).rows
    return old


def from_version_5(old: dict[str, Any]) -> dict[str, Any]:
    """Version 6 stores what version 5 worked out from its decisions. Its new fingerprint is no part of the state."""
    best = old["iteration"]["best"]
    if best is not None:
        best["measured"] = best.pop("reached")
    decisions = old["decisions"]
    actions = [decision["action"] for decision in decisions]
    tally = {
        "refinements": actions.count(Action.REFINE),
        "step_rises": actions.count(Action.ADD_STEPS),
        "step_shortenings": actions.count(Action.SHORTEN_STEPS),
        "retreats": actions.count(Action.RETREAT),
        "widenings": actions.count(Action.WIDEN),
        "has_matched_channels": Action.MATCH_CHANNELS in actions,
    }
    climbs = [decision for decision in decisions if decision["action"] != Action.RAISE_PENALTY]
    return old | {
        "tally": tally,
        "phase_began": decisions[-1]["epoch"],
        "climb_began": climbs[-1]["epoch"],
        "climbs_on_shorter_steps": climbs[-1]["action"] == Action.SHORTEN_STEPS,
        "last_sound": None,
    }


def _renamed(value: Any) -> Any:
    if isinstance(value, dict):
        return {_NAMES.get(key, key): _renamed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_renamed(item) for item in value]
    return value


_NAMES = {"search": "iteration", "stages": "phases", "terminal": "multiplier"}
MIGRATIONS = (from_version_1, from_version_2, from_version_3, from_version_4, from_version_5)
