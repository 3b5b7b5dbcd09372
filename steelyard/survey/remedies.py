"""What to tell a user when a replicate cannot be weighted, such as a `fay` that works."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from steelyard.errors import ReplicateFailed, SteelyardError, Unweightable
from steelyard.methods.engine.chain import Chain
from steelyard.methods.engine.sweep import Execution, sweep
from steelyard.schemas.recipe import Recipe
from steelyard.schemas.steps import PropensitySettings, StepSettings, TrimSettings

_FAYS = (0.3, 0.5, 0.7, 0.9, 0.99)
_RAISE = (
    "Leave the step out, or raise them to 0 with `derive`, as greatest(column, 0) does, which "
    "lowers the standard errors somewhat."
)

WithStep = Callable[[Recipe, Chain, str], Chain]
"""Adds the named step to a chain."""


def check_takes_negatives(chain: Chain, name: str, settings: StepSettings) -> None:
    """Steps that rank units count a replicate factor as copies, which cannot be fewer than 0."""
    in_classes = isinstance(settings, PropensitySettings) and settings.groups
    if chain.replicates.go_negative and (isinstance(settings, TrimSettings) or in_classes):
        raise Unweightable(
            f"Step '{name}' ranks the units in each replicate, which it cannot do where supplied "
            f"replicate weights are negative. {_RAISE}"
        )


@contextmanager
def suggesting_fay(recipe: Recipe, chain: Chain, with_step: WithStep) -> Iterator[None]:
    """Adds to the failure of a replicate the least `fay` that was tried and works."""
    try:
        yield
    except ReplicateFailed as failure:
        raise Unweightable(f"{failure} {_advice(recipe, chain.upto(0), with_step)}") from None


def _advice(recipe: Recipe, base: Chain, with_step: WithStep) -> str:
    settings = recipe.replicates
    assert settings
    passes = "The full sample passes this step; only replicates fail."
    if base.replicates.go_negative:
        return f"{passes} Supplied replicate weights that are negative may be the cause. {_RAISE}"
    if settings.method == "supplied":
        return passes
    for fay in (fay for fay in _FAYS if fay > (settings.fay or 0)):
        shrunk = base.replicates.shrunk(1 - (1 - fay) / (1 - (settings.fay or 0)))
        shrunk = replace(shrunk, settings=settings.model_copy(update={"fay": fay}))
        chain = replace(base, replicates=shrunk)
        try:
            for name, _ in recipe.named_steps():
                chain = with_step(recipe, chain, name)
            sweep(chain, lambda _: None, Execution(explains=False))
        except ReplicateFailed:
            continue
        except SteelyardError:
            return f"{passes} `fay` under `replicates` may cure that, but a later step fails too."
        return f"{passes} With `fay: {fay}` under `replicates`, which moves them less, none does."
    return f"{passes} No `fay` up to {_FAYS[-1]} cures that."
