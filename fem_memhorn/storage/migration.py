"""Bringing the state in a checkpoint of version 1 up to date."""

from typing import Any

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
