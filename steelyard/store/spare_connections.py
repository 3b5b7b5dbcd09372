"""Starting DuckDB takes ten times as long as opening a file, so engines are handed on."""

import os
from collections import deque

from steelyard.files.sql import Connection, connect

_MOST = 3
_spare: deque[tuple[int, Connection]] = deque(maxlen=_MOST)
"""Each with the process that made it, as a fork does not bring its threads along."""


def _new() -> Connection:
    """It holds new rows in memory until it is asked to write them, unless they are very many."""
    connection = connect()
    connection.execute("SET checkpoint_threshold = '256MB'; SET enable_optimistic_write = false")
    return connection


def borrow() -> Connection:
    try:
        process, connection = _spare.pop()
    except IndexError:
        return _new()
    if process != os.getpid():
        _spare.appendleft((process, connection))
        return _new()
    return connection


def hand_back(connection: Connection) -> None:
    """It must have no file attached."""
    _spare.append((os.getpid(), connection))
