"""Taking turns at a store. The system frees the lock of a killed process."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from steelyard.files.atomic_writes import remove_folder
from steelyard.store.database import storage


@contextmanager
def locked(folder: Path, name: str, wait: bool = True) -> Iterator[Path]:
    """Gives an empty folder to work in. Without `wait`, a lock that is taken is refused."""
    from filelock import FileLock

    work = folder / "work" / name
    with ExitStack() as stack:
        with storage(folder):
            (folder / "runs").mkdir(parents=True, exist_ok=True)
            lock = FileLock(folder / "locks" / f"{name}.lock", timeout=-1 if wait else 0)
            stack.enter_context(lock)
            remove_folder(work)
            work.mkdir(parents=True, exist_ok=True)
        stack.callback(remove_folder, work)
        yield work
