"""Progress on a console that knows no escape codes, as Windows' does not by default."""

import io

from steelyard.cli.output import say, showing_progress
from steelyard.progress import announce


class PlainConsole(io.StringIO):
    """Obeys a carriage return and a line feed, wraps at 40 columns, and prints all else."""

    def isatty(self):
        return True

    def screen(self):
        lines, column = [""], 0
        for letter in self.getvalue():
            if letter == "\n" or column == 40:
                lines, column = [*lines, ""], 0
            if letter == "\r":
                column = 0
            elif letter != "\n":
                lines[-1] = lines[-1][:column] + letter + lines[-1][column + 1 :]
                column += 1
        return [line.rstrip() for line in lines]


def test_progress_is_redrawn_and_wiped_without_escape_codes(monkeypatch):
    console = PlainConsole()
    monkeypatch.setattr("sys.stderr", console)
    monkeypatch.setenv("COLUMNS", "40")
    with showing_progress():
        announce("an activity whose name is too long for the line")
        announce("short")
        assert console.screen() == ["short"]
        say("ok", error=True)
        announce("more")
    assert console.screen() == ["ok", ""]
