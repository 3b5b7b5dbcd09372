"""From a path to UTF-8, a piece at a time, whatever the file's compression and encoding."""

import codecs
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from steelyard.errors import MissingInput, SteelyardError
from steelyard.files.formats.containers import unpacked

Read = TypeVar("Read")

_PIECE, _SHAPE = 4 << 20, 1 << 20
_WINDOWS = "cp1252"
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def check_exists(path: Path, role: str) -> None:
    with reading(path):
        if not path.exists():
            saved = path.with_name(f"{path.name}.txt")
            hint = f" Was it saved as {saved.name}?" if saved.exists() else ""
            raise MissingInput(f"The {role} file {path} does not exist.{hint}")
        if not path.is_file():
            raise SteelyardError(f"The {role} file {path} is not an ordinary file.")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SteelyardError(f"{path} cannot be read: {error.strerror or error}.") from None


def _marked(start: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) > len(start[:400]) / 6:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


class _NotUtf8(Exception):
    """Nothing said what the encoding is, and it is not UTF-8."""


def _as_utf8(
    path: Path, member: str | None, declared: str | None, fallback: bool
) -> Iterator[bytes]:
    decoder, lines, accents = None, 1, 0
    for piece in unpacked(path, member, _PIECE):
        first = decoder is None
        if decoder is None:
            marked = _marked(piece)
            if declared and marked and codecs.lookup(declared).name[:5] != marked[:5]:
                raise SteelyardError(f"{path.name} marks itself as {marked}. Remove `encoding`.")
            encoding = marked or declared or (_WINDOWS if fallback else "utf-8")
            decoder = codecs.getincrementaldecoder(encoding)()
        if encoding != "utf-8" or not piece.isascii() or decoder.getstate()[0]:
            try:
                text = decoder.decode(piece)
            except UnicodeError as error:
                lenient = piece.decode(errors="replace")
                wrong = lenient.count("\ufffd")
                accents += len(lenient) - len(lenient.encode("ascii", "ignore")) - wrong
                if not (marked or declared or fallback) and accents < wrong:
                    raise _NotUtf8 from None
                line = lines + piece.count(b"\n", 0, getattr(error, "start", 0))
                raise SteelyardError(
                    f"{path.name}, line {line}: the text is not {encoding}, or mixes encodings. "
                    "Save it as UTF-8, or give its `encoding`, such as cp1250."
                ) from None
            accents += len(piece) - len(text)
            piece = (text.removeprefix("\ufeff") if first else text).encode(errors="replace")
        lines += piece.count(b"\n")
        yield piece
    if decoder and decoder.getstate()[0]:
        if not (marked or declared or accents):
            raise _NotUtf8
        raise SteelyardError(f"{path.name} ends in the middle of a character. Is it whole?")


def decoded(
    path: Path,
    declared: str | None,
    read: Callable[[Iterator[bytes]], Read],
    member: str | None = None,
) -> tuple[Read, list[str]]:
    """What `read` makes of the text, and what was assumed. It may have to start again."""
    with reading(path):
        try:
            return read(_as_utf8(path, member, declared, fallback=False)), []
        except _NotUtf8:
            note = (
                f"{path.name} is not UTF-8, and was read as Windows-1252; `encoding` sets another."
            )
            return read(_as_utf8(path, member, None, fallback=True)), [note]


def first_text(path: Path, declared: str | None, member: str | None) -> str:
    """As much of the file's beginning as shows its shape."""
    piece = decoded(path, declared, lambda pieces: next(pieces, b""), member)[0]
    return piece[:_SHAPE].decode(errors="ignore")


def read_text(path: Path, most: int) -> str:
    return guessed_text(path, most)[0]


def guessed_text(path: Path, most: int) -> tuple[str, bool]:
    """A short file's text, and whether its encoding had to be guessed."""

    def gather(pieces: Iterator[bytes]) -> str:
        text = next(pieces, b"")
        if len(text) > 3 * most or next(pieces, None):
            raise SteelyardError(f"{path.name} is too long.")
        return text.decode()

    text, notes = decoded(path, None, gather)
    return text, bool(notes)
