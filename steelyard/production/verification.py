"""Checking a stored run: its hashes, and its results against a fresh computation."""

from pathlib import Path

import numpy as np
from scipy import sparse

from steelyard.errors import Problems, SteelyardError, counted
from steelyard.files.durable import file_hash
from steelyard.methods.arrays import Block
from steelyard.methods.chain import Chain
from steelyard.methods.estimates.replicated import ReplicateTotals
from steelyard.methods.estimates.table import estimate
from steelyard.methods.sweep import sweep
from steelyard.store.catalog import COMPLETED, Store
from steelyard.store.database import Database, Row
from steelyard.store.fingerprints import column_hashes
from steelyard.store.restoring import (
    stored_chain,
    stored_inputs,
    stored_recipe,
    stored_replicates,
    stored_weights,
)
from steelyard.survey.fitting import base_chain

_TOLERANCE = 1e-7
"""Controls are met to 1e-9, so another machine's weights may differ by a little more than that."""


def _differences(what: str, stored: Block, fresh: Block, scale: Block | None = None) -> list[str]:
    if stored.shape != fresh.shape:
        return [f"{what}: {stored.size:,} are stored, and {fresh.size:,} recomputed."]
    allowed = _TOLERANCE * np.abs(fresh if scale is None else scale)
    same = (np.abs(stored - fresh) <= allowed) | (np.isnan(stored) & np.isnan(fresh))
    if same.all():
        return []
    first = np.flatnonzero(~same)[0]
    return [
        f"{what}: {counted(int((~same).sum()), 'difference')}; the first is stored as "
        f"{stored.flat[first]:.10g} and recomputed as {fresh.flat[first]:.10g}."
    ]


def _probe(chain: Chain) -> Block:
    """Each replicate's total of arbitrary values, which any change to its weights would move."""
    values = sparse.csr_array(np.random.default_rng(0).uniform(1, 2, (1, len(chain.units))))
    return np.hstack(sweep(chain, ReplicateTotals(chain, values))[1])


def _recompute(run: Database, problems: Problems) -> None:
    recipe = stored_recipe(run)
    inputs, hashes = stored_inputs(run, recipe), dict(run.execute("FROM sample_columns").fetchall())
    for name, found in column_hashes(inputs.sample).items():
        if hashes.get(name) != found:
            problems.add(f"Column '{name}' of the stored sample does not match its hash.")
    design = Problems()
    chain = base_chain(recipe, inputs, design, stored_replicates(run))
    design.refuse()
    for name, settings in recipe.named_steps():
        chain = chain.then(name, settings)
    for count, stage in enumerate(recipe.stages()):
        fresh = chain.upto(count).weights
        stored = stored_weights(run, stage)
        problems.add(*_differences(f"Weights after '{stage}'", stored, fresh, np.abs(fresh).max()))
    chain, fresh_estimates = estimate(chain, recipe.estimates, recipe.variance_names())
    estimates = run.table("SELECT value, se FROM estimates")
    for column, what in (("value", "Estimates"), ("se", "Standard errors")):
        scale = np.fmax(np.abs(fresh_estimates["value"]), fresh_estimates["se"])
        stored = estimates[column].to_numpy()
        problems.add(*_differences(what, stored, fresh_estimates[column], scale))
    problems.add(*_differences("Replicates", _probe(stored_chain(run, recipe)), _probe(chain)))


def verify_run(store: Store, entry: Row) -> Row:
    """A failed run has no results, so only its hash is checked."""
    problems, notes = Problems(), []
    if not store.is_intact(entry):
        problems.add("The run's file is missing, or does not match the hash in the catalog.")
    try:
        with store.open(entry["run"]) as run:
            for file in run.rows("FROM inputs"):
                path = Path(file["file"])
                if not path.is_file() or file_hash(path) != file["sha256"]:
                    notes.append(f"{path} has changed or gone since; the run has its own copy.")
            if entry["state"] == COMPLETED:
                _recompute(run, problems)
    except SteelyardError as error:
        problems.add(*error.problems)
    except Exception as error:
        if not problems.found:
            raise
        problems.add(f"Its tables cannot be read: {type(error).__name__}.")
    return {"run": entry["run"], "problems": problems.found, "notes": notes}
