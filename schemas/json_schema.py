"""The recipe's JSON Schema, for editors. `python -m steelyard.schemas.json_schema` prints it."""

import json
from typing import Any

from steelyard.schemas.recipe import Recipe

_SCALAR = {"type": ["string", "number", "boolean", "null"]}
_SHORT = (
    "SourceSettings",
    "ControlsSettings",
    "TotalSettings",
    "MultiplySettings",
    "CheckSettings",
)


def _lenient(node: Any) -> Any:
    """Adds what the models accept beyond their types: one item stands for a list of one."""
    if isinstance(node, list):
        return [_lenient(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {k: _lenient(v) for k, v in node.items() if k != "title" or not isinstance(v, str)}
    if node.get("type") == "array" and "items" in node:
        words = {key: node.pop(key) for key in ("description", "default") if key in node}
        return words | {"anyOf": [node, node["items"]]}
    return node


def recipe_schema() -> str:
    schema = _lenient(Recipe.model_json_schema())
    for name in _SHORT:
        schema["$defs"][name] = {"anyOf": [schema["$defs"][name], _SCALAR]}
    schema["$defs"]["StepEntry"] = {"anyOf": [schema["$defs"]["StepEntry"], {"type": "string"}]}
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "Steelyard recipe"}
    return json.dumps(head | schema, indent=1, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    print(recipe_schema(), end="")
