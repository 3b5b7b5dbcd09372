"""The recipe's `checks`: the gates' thresholds, and the user's own expectations."""

from typing import Annotated, Any

from pydantic import Field, model_validator

from steelyard.schemas.check_table import RULES, Action
from steelyard.schemas.model import Model, Number, Text, present, with_optional_keys
from steelyard.schemas.row_conditions import RowCondition

Limit = Annotated[Number, Field(ge=0)]
_ON_TEXT = ("regex", "length", "strftime", "like", "parseable", "json")


class CheckSettings(Model):
    """Changes to one check. What is left out keeps the default in the check's suite."""

    section = "a check"

    limit: Limit | None = None
    """The threshold, for the full sample and, unless `replicate_limit` is given, replicates."""
    replicate_limit: Limit | None = None
    action: Action | None = None

    @model_validator(mode="before")
    @classmethod
    def _bare_value(cls, data: Any) -> Any:
        if isinstance(data, dict | cls):
            return data
        return {"action" if data in ("warn", "stop") else "limit": data}


class ExpectationSettings(Model):
    """A Great Expectations expectation of the user's own."""

    section = "expectations"

    type: Text
    """Its name, such as expect_column_values_to_be_between."""
    kwargs: dict[str, Any] = {}
    stage: Text = "input"
    """`input` tests the sample, a stage its `weight` and `factor` too, `estimates` that table."""
    action: Action = "stop"

    @property
    def reads_text(self) -> bool:
        """Whether it tests how values are written."""
        return any(word in self.type for word in _ON_TEXT)

    def row_condition(self) -> RowCondition | None:
        """None too if it cannot be read. The gates refuse that, and a stored recipe still opens."""
        given = self.kwargs.get("row_condition")
        try:
            return RowCondition(given) if given else None
        except ValueError:
            return None

    def columns(self) -> tuple[str, ...]:
        """Those that it tests, and then any others that choose its rows."""
        tested, chosen = self.tested(), self.row_condition()
        others = dict.fromkeys(chosen.columns if chosen else ())
        return (*tested, *(name for name in others if name not in tested))

    def tested(self) -> tuple[str, ...]:
        single = (self.kwargs.get(key) for key in ("column", "column_A", "column_B"))
        return tuple(map(str, present(*single, *self.kwargs.get("column_list", ()))))


_CheckKeys = with_optional_keys("CheckKeys", {rule.name: CheckSettings for rule in RULES})


class ChecksSettings(_CheckKeys):  # type: ignore[misc, valid-type]
    section = "checks"

    expectations: tuple[ExpectationSettings, ...] = ()
