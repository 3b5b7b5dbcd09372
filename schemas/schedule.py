"""The recipe's `schedule`: when `steelyard serve` runs a cycle, and how it waits for inputs."""

import re
from datetime import datetime
from typing import Annotated
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import Field, field_validator

from steelyard.schemas.cycles import month_name
from steelyard.schemas.model import Model, Number, Positive, Text


class ScheduleSettings(Model):
    section = "schedule"

    cron: Text | None = None
    """When the monthly cycle runs. Default: only when it is started by hand."""
    timezone: Text = "UTC"
    lag_months: Annotated[int, Field(ge=0, le=120)] = 1
    """How many months before the scheduled date the cycle lies."""
    retries: Annotated[int, Field(ge=0, le=10_000)] = 48
    """How often to look again for inputs that are late."""
    retry_minutes: Positive = 60
    watch_seconds: Annotated[Number, Field(ge=5)] = 60
    """How often to look for revised controls."""

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f"'{name}' is not a time zone, such as Europe/Oslo") from None
        return name

    @field_validator("cron")
    @classmethod
    def _five_fields(cls, cron: str | None) -> str | None:
        """`check` and `serve` have Prefect read the fields. It would take a sixth for seconds."""
        if cron is not None and len(cron.split()) != 5 and not re.fullmatch(r"@\w+", cron):
            raise ValueError(
                f"'{cron}' is not a cron schedule like '0 6 5 * *', which has five fields: minute, "
                "hour, day, month and weekday"
            )
        return cron

    def cycle_at(self, scheduled: datetime) -> str:
        local = scheduled.astimezone(ZoneInfo(self.timezone))
        return month_name(12 * local.year + local.month - 1 - self.lag_months)
