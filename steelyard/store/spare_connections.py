"""Starting DuckDB takes ten times as long as opening a file, so readers hand their engines on."""

import os
from collections import deque

from steelyard.files.sql import Connection, connect

_MOST = 2
_spare: deque[tuple[int, Connection]] = deque(maxlen=_MOST)
"""Each with the process that made it, as a fork does not bring its threads along."""


def borrow() -> Connection:
    try:
        process, connection = _spare.pop()
    except IndexError:
        return connect()
    if process != os.getpid():
        _spare.appendleft((process, connection))
        return connect()
    return connection


def hand_back(connection: Connection) -> None:
    """It must have no file attached."""
    _spare.append((os.getpid(), connection))
