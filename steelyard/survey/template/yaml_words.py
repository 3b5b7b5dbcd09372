"""Names and codes, spelt so that YAML reads them back as they are."""

import re
import sys
from collections.abc import Sequence

import yaml

_SPECIAL = ("true", "false", "null", "yes", "no", "on", "off")


def word(text: str) -> str:
    if re.fullmatch(r"\w[\w./-]*", text) and text.lower() not in _SPECIAL:
        return text
    style = "'" if '"' in text and text.isprintable() else '"'
    quoted = yaml.safe_dump(text, default_style=style, allow_unicode=True, width=sys.maxsize)
    return quoted.rstrip("\n")


def word_list(texts: Sequence[str]) -> str:
    return f"[{', '.join(map(word, texts))}]"


def word_or_list(texts: Sequence[str]) -> str:
    return word(texts[0]) if len(texts) == 1 else word_list(texts)
