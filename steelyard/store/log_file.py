"""A store's history as text, which outlives the catalog: a line of JSON for each row."""

import hashlib
import json
from collections import defaultdict
from functools import lru_cache
from pathlib import Path

from steelyard.files.atomic_writes import patiently
from steelyard.schemas.tables import FORMAT_VERSION
from steelyard.store.database import Damaged, check_format, storage
from steelyard.store.history import History


def _checksum(lines: list[bytes]) -> str:
    return hashlib.sha256(b"\n".join(lines)).hexdigest()


def write_log(path: Path, history: History) -> None:
    """The last line has a hash of the others, so a log that is cut short is known to be."""
    lines = [
        json.dumps({"table": table} | row).encode()
        for table, rows in history.tables().items()
        for row in rows
    ]
    seal = json.dumps({"format": FORMAT_VERSION, "sha256": _checksum(lines)}).encode()
    path.write_bytes(b"\n".join([*lines, seal, b""]))


def read_log(path: Path) -> History:
    with storage(path):
        return _parsed(path, patiently(path.read_bytes, path))


@lru_cache(maxsize=4)
def _parsed(path: Path, content: bytes) -> History:
    try:
        *lines, last = content.splitlines()
        seal = json.loads(last)
        check_format(path, seal["format"])
        is_whole = seal["sha256"] == _checksum(lines)
    except (ValueError, KeyError, TypeError):
        is_whole = False
    if not is_whole:
        raise Damaged(f"{path} is damaged.")
    tables = defaultdict(list)
    for row in map(json.loads, lines):
        tables[row.pop("table")].append(row)
    return History().adding(tables)
