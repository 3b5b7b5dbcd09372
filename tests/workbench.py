"""A small survey on disk, and the `steelyard` command run on it in this process."""

import hashlib
import json
import shutil
from contextlib import chdir
from dataclasses import dataclass
from tempfile import TemporaryDirectory

import duckdb
import yaml
from filelock import FileLock

from steelyard.cli.main import main
from steelyard.store.catalog import Store

from support import controls_for, make_recipe, make_sample


@dataclass
class Finished:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def write_survey(folder, sample=None, controls=None, cycles=("default",), source=None, **changes):
    """Each cycle gets the same sample. Returns it and the controls, whose keys are in `source`."""
    sample = make_sample(households=15) if sample is None else sample
    recipe = make_recipe(**changes) | {"sample": "{cycle}/sample.csv"}
    controls = controls_for(recipe, sample) if controls is None else controls
    if controls is not None:
        recipe["controls"] = {"file": "controls.csv", **source} if source else "controls.csv"
        controls.to_csv(folder / "controls.csv", index=False)
    for cycle in cycles:
        (folder / cycle).mkdir(exist_ok=True)
        sample.to_csv(folder / cycle / "sample.csv", index=False)
    (folder / "survey.yaml").write_text(yaml.safe_dump(recipe))
    return sample, controls


def tamper(path, sql):
    path.chmod(0o644)
    with duckdb.connect(path) as file:
        file.execute(sql)


class Workbench:
    def __init__(self, folder, capsys, stored_runs):
        self.folder, self._capsys, self._stored_runs = folder, capsys, stored_runs
        self.store = Store(folder / "store")

    def write(self, sample=None, controls=None, **changes):
        self.sample, self.controls = write_survey(self.folder, sample, controls, **changes)
        return self

    def __call__(self, *arguments):
        self._capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return Finished(status, *self._capsys.readouterr())

    def ok(self, *arguments):
        finished = self(*arguments)
        assert finished.status == 0, finished.err
        return finished

    def stored(self, *cycles):
        """As `ok("run", *cycles)` on an empty store, but run once a session for the same files.

        Each test gets its own copy to change. Call it before patching anything that a run uses.
        The paths of the input files that the run records lead nowhere.
        """
        assert not self.store.folder.exists(), "only a first run can be copied"
        digest = hashlib.sha256(repr(cycles or ("default",)).encode())
        for path in sorted(path for path in self.folder.rglob("*") if path.is_file()):
            digest.update(bytes(path.relative_to(self.folder)) + path.read_bytes())
        original = self._stored_runs / digest.hexdigest()
        with FileLock(original.with_suffix(".lock")):
            if not original.exists():
                # No test owns these inputs, so a copy is the same whichever test came first.
                with TemporaryDirectory(dir=self._stored_runs) as scratch, chdir(scratch):
                    shutil.copytree(self.folder, scratch, dirs_exist_ok=True)
                    self.ok("run", *cycles)
                    shutil.move("store", original)
        shutil.copytree(original, self.store.folder)
        return self

    def runs(self, *options):
        return {run["run"]: run for run in self.ok("runs", "--json", *options).json}

    def query(self, run, sql):
        with self.store.open(run) as file:
            return file.rows(sql)
