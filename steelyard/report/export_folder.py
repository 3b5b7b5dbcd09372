"""Putting a set of files in a folder, so that it holds one set whole, or says that it does not.

The new files are written in a subfolder. Then, under a notice, the old files move out before any
new one moves in, so two sets are never side by side. No file of units ever has a hidden name.
"""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from steelyard.errors import SteelyardError
from steelyard.files.atomic_writes import move_into_place, patiently, remove_file

Writer = Callable[[Path], object]

NOTICE = "EXPORT-INCOMPLETE.txt"
UNFINISHED = "steelyard-unfinished-export"
_LOCK = ".steelyard-export.lock"
_OLD = "old-"
_TEMPORARY = re.compile(r"\.[0-9a-f]{8}\.(.+)")
"""What a killed export of the first release left."""
_NOTICE_TEXT = """\
An export to this folder did not finish. Do not use its files.
Run `steelyard export` again, which replaces these and removes this notice:

"""


def _move(source: Path, target: Path) -> None:
    patiently(lambda: source.replace(target), source)


class ExportFolder:
    """`known` is every name that an export may write. No other file is touched."""

    def __init__(self, path: Path, known: Collection[str]) -> None:
        self.path, self._known = path, known
        self._notice, self._work = path / NOTICE, path / UNFINISHED

    @contextmanager
    def held(self) -> Iterator[None]:
        """The sole right to write here, with what earlier attempts left cleared away."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with FileLock(self.path / _LOCK):
                try:
                    self._clear()
                    yield
                finally:
                    with suppress(OSError):  # On Windows, releasing the lock removes it.
                        (self.path / _LOCK).unlink()
        except OSError as error:
            raise self._refusal(error) from None

    def interrupted(self) -> set[str]:
        """The files that an export was exchanging when it stopped."""
        if not self._notice.exists():
            return set()
        lines = self._notice.read_text(encoding="utf-8", errors="replace").splitlines()
        return set(lines) & set(self._known)

    def replace(self, old: Collection[str], new: Mapping[str, Writer]) -> None:
        """The last of `new` is the first to go and the last to come."""
        names = list(dict.fromkeys([*reversed(list(new)), *sorted(old)]))
        for name in names:
            if (self.path / name).is_dir():
                raise SteelyardError(f"{self.path / name} is a folder. Move it, or use another.")
        try:
            self._work.mkdir(exist_ok=True)
            for name, write in new.items():
                write(self._work / name)
            (self._work / NOTICE).write_text(_NOTICE_TEXT + "\n".join(names) + "\n", "utf-8")
            self._exchange(names, list(new))
        except BaseException:
            with suppress(OSError):
                self._clear()
            raise
        self._clear()

    def _exchange(self, names: list[str], new: list[str]) -> None:
        was_whole = not self._notice.exists()
        move_into_place(self._work / NOTICE, self._notice)
        moves: list[tuple[Path, Path]] = []
        try:
            for name in names:
                if (self.path / name).exists():
                    moves.append((self.path / name, self._work / (_OLD + name)))
                    _move(*moves[-1])
            for name in new:
                moves.append((self._work / name, self.path / name))
                move_into_place(self._work / name, self.path / name)
        except BaseException:
            with suppress(OSError):  # The notice then stays.
                for source, target in reversed(moves):
                    if not source.exists():
                        _move(target, source)
                if was_whole:
                    remove_file(self._notice)
            raise
        remove_file(self._notice)

    def _clear(self) -> None:
        left = [
            path
            for path in self.path.iterdir()
            if (match := _TEMPORARY.fullmatch(path.name)) and match[1] in self._known
        ]
        if self._work.is_dir():
            own = {NOTICE, *self._known}
            left += [path for path in self._work.iterdir() if path.name.removeprefix(_OLD) in own]
        failures = []
        for path in left:
            try:
                remove_file(path)
            except OSError as error:
                failures.append(error)
        if failures:
            raise failures[0]
        with suppress(OSError):
            self._work.rmdir()

    def _refusal(self, error: OSError) -> SteelyardError:
        reason = str(error.strerror or error).rstrip(".")
        message = f"{self.path} cannot be written: {reason}."
        with suppress(OSError):
            if self._notice.exists():
                message += f" The folder's export is incomplete, as {NOTICE} there says."
        return SteelyardError(message)
