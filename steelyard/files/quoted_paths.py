r"""Windows paths in double quotes, where YAML would read the \n of "data\new.csv" as a break."""

import re

import yaml

UNDECIDED = "\\"
"""The style of a scalar whose backslashes may be escapes, or may part folders."""

_QUOTED = re.compile(r'"((?:[^"\\\n]|\\.)*)"')
_MEANT = re.compile(r'\\([\\"/]|x[A-F][0-9A-F]|u[0-9A-Fa-f]{4}|U000[0-9A-Fa-f]{5})')
"""The escapes that a program would write in a path."""


class BackslashLoader(yaml.BaseLoader):
    """Leaves such text as it was written, for a reader that knows whether it is a path."""

    def scan_flow_scalar(self, style: str) -> yaml.ScalarToken:
        quoted = _QUOTED.match(self.buffer, self.pointer)
        if not quoted or "\\" not in _MEANT.sub("", quoted[1]):
            return super().scan_flow_scalar(style)
        start = self.get_mark()
        self.forward(len(quoted[0]))
        end = self.get_mark()
        return yaml.ScalarToken(quoted[1], False, start, end, UNDECIDED)


def unescaped(node: yaml.ScalarNode) -> str:
    """The text as YAML reads it."""
    if node.style != UNDECIDED:
        return str(node.value)
    try:
        return str(yaml.load(f'"{node.value}"', yaml.BaseLoader))
    except (OverflowError, ValueError):
        problem = "found an escape that is no character"
        raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark) from None
    except yaml.MarkedYAMLError as error:
        error.problem_mark = node.start_mark
        raise
