"""Refusing a variance estimator for a recipe that its definition does not cover."""

from steelyard.errors import Problems
from steelyard.methods.variance import ESTIMATORS
from steelyard.schemas.recipe import Recipe
from steelyard.schemas.steps import CalibrateSettings

_SEE_EVERY_STEP = ("replicate", "linearized", "replicate_shortcut")
_DOUBLE_EXPANSION = (
    "replication and linearisation do not estimate the variance of a double expansion. Use "
    "`method: reweighted`, or no replicates and the `two_phase` variance"
)


def check_variances(recipe: Recipe) -> None:
    problems = Problems()
    if recipe.replicates and recipe.expands_twice():
        problems.add(f"`replicates` does not apply: {_DOUBLE_EXPANSION}.")
    if recipe.replicates and recipe.replicates.method != "bootstrap":
        for key in recipe.design.given("later_stages", "response_variance"):
            problems.add(
                f"`{key}` does not apply to replicates by {recipe.replicates.method}, which move "
                "whole PSUs. Use `method: bootstrap`, or no `replicates`."
            )
    for name in recipe.variance_names() if recipe.estimates or recipe.variance else ():
        if reason := obstacle(recipe, name):
            problems.add(f"Variance `{name}` does not apply: {reason}.")
    problems.refuse()


def obstacle(recipe: Recipe, name: str) -> str | None:
    """Why the estimator cannot be used, and what can."""
    steps = [settings for _, settings in recipe.named_steps()]
    general = "`replicate`" if recipe.replicates else "`linearized`"
    if recipe.composites() and name != "replicate" and not ESTIMATORS[name].caveat:
        return (
            "it cannot see the sampling error of the cycle before, which a `composite` carries "
            "into this one. Use `replicate`, with `replicates`"
        )
    if name == "two_phase":
        return _two_phase_obstacle(recipe, general)
    if name in _SEE_EVERY_STEP and recipe.expands_twice():
        return _DOUBLE_EXPANSION
    for step, settings in recipe.named_steps() if name == "linearized" else ():
        if reason := settings.why_not_linearizable:
            return (
                f"step '{step}' has no derivative, as {reason}. Use `replicate`, with `replicates`"
            )
    if name in ("replicate", "replicate_shortcut") and not recipe.replicates:
        return "the recipe has no `replicates`. Add them, or use `linearized`"
    if not ESTIMATORS[name].from_residuals or name.startswith("naive"):
        return None
    last = next(reversed(recipe.calibrations()), None)
    if last and not isinstance(steps[-1], CalibrateSettings):
        return f"it sees only the last calibration, and another step follows it. Use {general}"
    if last and last.keeps_its_total:
        return (
            f"it takes the controls as fixed, and shares with no `overall` are not. Use {general}"
        )
    if last and last.blanks == "keep":
        return (
            f"it takes the controls as fixed, and with `blanks: keep` they are not. Use {general}"
        )
    if last and any(source.replicates for source in recipe.controls):
        return f"it takes the controls as known, and they have `replicates`. Use {general}"
    if name == "poisson" and len(recipe.design.probability) != 2:
        return "it needs the probabilities of two stages under `probability`. Use `sandwich`"
    if name == "closed_form_jackknife" and last and not last.is_linear:
        return "it needs a linear calibration with no bounds. Use `hat_jackknife`"
    if name == "second_order_jackknife" and not (
        last
        and last.method == "poststratify"
        and last.is_linear
        and not last.given("scale", "cluster")
    ):
        return (
            "it needs poststratification, with no bounds, scale or cluster. Use "
            "`second_order_adjusted`"
        )
    return None


def _two_phase_obstacle(recipe: Recipe, general: str) -> str | None:
    if not recipe.expands_twice():
        return f"it is for a `subsample` step with `method: double_expansion`. Use {general}"
    if len(recipe.steps) > 1:
        return (
            "it covers a double expansion that is the only step. Use `method: reweighted`, with "
            "`replicate` or `linearized`"
        )
    if recipe.design.lonely_psu == "centre":
        return "it has no form for `lonely_psu: centre`. Use `lonely_psu: collapse`"
    return None
