"""The modules can be found by their names, and imported in any order."""

import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MODULES = [
    path
    for folder in ("steelyard", "flows", "tasks", "schemas")
    for path in (ROOT / folder).rglob("[!_]*.py")
]
EACH_FIRST = """
import importlib, sys
for name in sys.argv[1:]:
    for loaded in [module for module in sys.modules if module.startswith("steelyard.methods")]:
        del sys.modules[loaded]
    importlib.import_module(name)
"""


def test_no_two_modules_share_a_name():
    assert [name for name, count in Counter(p.name for p in MODULES).items() if count > 1] == []


@pytest.mark.slow
def test_any_module_of_the_methods_can_be_imported_first():
    paths = [path.relative_to(ROOT).with_suffix("") for path in MODULES if "methods" in path.parts]
    names = [".".join(path.parts) for path in paths]
    subprocess.run([sys.executable, "-c", EACH_FIRST, *names], check=True)
