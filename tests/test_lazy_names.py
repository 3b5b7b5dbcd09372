"""Modules that are loaded only when they are used."""

import sys
from importlib import import_module

import pytest

from steelyard.lazy_names import deferring


@pytest.mark.parametrize("used_at_once", [False, True])
def test_a_deferred_module_loads_on_first_use_and_leaves_no_stand_in(
    tmp_path, monkeypatch, used_at_once
):
    name = f"slow_{used_at_once}"
    (tmp_path / name).mkdir()
    (tmp_path / name / "part.py").write_text("VALUE = 7\n")
    use = "EARLY = part.VALUE\n" if used_at_once else ""
    (tmp_path / f"user_of_{name}.py").write_text(f"from {name} import part\n{use}")
    monkeypatch.syspath_prepend(tmp_path)
    with deferring(f"{name}.part"):
        user = import_module(f"user_of_{name}")
    assert (f"{name}.part" in sys.modules) == used_at_once
    assert user.part.VALUE == 7
    assert import_module(f"{name}.part").__file__.endswith("part.py")
