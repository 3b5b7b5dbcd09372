"""Prefect flows. They load on first use, so that a server can start while Prefect is imported."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from steelyard.flows.cycle import backfill_flow, cycle_flow, monthly_flow
    from steelyard.flows.revision import revision_flow
    from steelyard.flows.watcher import watcher_flow

__all__ = ["backfill_flow", "cycle_flow", "monthly_flow", "revision_flow", "watcher_flow"]

_HOMES = {
    "backfill_flow": "cycle",
    "cycle_flow": "cycle",
    "monthly_flow": "cycle",
    "revision_flow": "revision",
    "watcher_flow": "watcher",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'steelyard.flows' has no attribute '{name}'")
    return getattr(import_module(f"steelyard.flows.{_HOMES[name]}"), name)
