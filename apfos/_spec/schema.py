"""Makes the shipped JSON Schema: `python -m apfos._spec.schema > apfos/problem.schema.json`."""

import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue

from apfos._spec.problem import Problem


class _ForToml(GenerateJsonSchema):
    def nullable_schema(self, schema: Any) -> JsonSchemaValue:
        """TOML has no null: a key is left out instead."""
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> JsonSchemaValue:
        if isinstance(schema.get("default"), str | float | int):
            return super().default_schema(schema)
        return self.generate_inner(schema["schema"])

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def problem_schema() -> dict[str, Any]:
    named = {"title": "apfos problem", "description": "A problem file for apfos."}
    schema = Problem.model_json_schema(schema_generator=_ForToml)
    return {"$schema": _ForToml.schema_dialect} | schema | named


if __name__ == "__main__":
    print(json.dumps(problem_schema(), indent=1))
