"""Saying whether a run counts, in reports and exports."""

from steelyard.store.database import Row
from steelyard.store.standing import FAILED, PUBLISHED, SUPERSEDED, WITHDRAWN


def standing_of(entry: Row) -> str:
    """Follows the words "Run NAME is"."""
    official = entry["official"]
    if entry["standing"] == PUBLISHED:
        return "published, as the cycle's official run"
    if entry["standing"] == WITHDRAWN:
        reason = " ".join(entry["withdrawal"]["reason"].split()).rstrip(".")
        return f"withdrawn, and not to be used: {reason}"
    words = "superseded" if entry["standing"] == SUPERSEDED else "not published"
    if official:
        return f"{words}: the official run is {official}"
    return words if entry["state"] == FAILED else f"{words}, and the cycle has no official run"
