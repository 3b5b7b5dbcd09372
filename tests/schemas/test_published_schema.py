"""The JSON Schema in the repository, at which users point their editors."""

from steelyard.schemas.json_schema import PUBLISHED, recipe_schema


def test_the_published_schema_follows_the_models():
    is_current = PUBLISHED.read_text(encoding="utf-8") == recipe_schema()
    assert is_current, "Renew it with `python -m steelyard.schemas.json_schema`."
