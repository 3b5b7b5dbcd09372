"""Refusing a variance estimator for a recipe that its definition does not cover."""

from steelyard.errors import Problems
from steelyard.methods.variance import ESTIMATORS
from steelyard.schemas.recipe import Recipe
from steelyard.schemas.steps import CalibrateSettings


def check_variances(recipe: Recipe) -> None:
    problems = Problems()
    for name in recipe.variance_names():
        if reason := obstacle(recipe, name):
            problems.add(f"Variance `{name}` does not apply: {reason}.")
    problems.refuse()


def obstacle(recipe: Recipe, name: str) -> str | None:
    """Why the estimator cannot be used, and what can."""
    general = "`replicate`" if recipe.replicates else "`linearized`"
    if name in ("replicate", "replicate_shortcut") and not recipe.replicates:
        return "the recipe has no `replicates`. Add them, or use `linearized`"
    if ESTIMATORS[name].from_residuals and not name.startswith("naive"):
        steps = [settings for _, settings in recipe.named_steps()]
        if recipe.calibrations() and not isinstance(steps[-1], CalibrateSettings):
            return f"it sees only the last calibration, and another step follows it. Use {general}"
    return None
