"""The base of every part's config. A field is at once a flag, a YAML key and a line of help."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import ConfigDict, ValidationError
from pydantic.fields import FieldInfo

from datasets_ingest.documents import Record
from datasets_ingest.errors import GeosemiError, suggest

Precision = Literal["auto", "float32", "bfloat16", "float16"]


class Settings(Record):
    model_config = ConfigDict(
        use_attribute_docstrings=True, validate_by_name=True, serialize_by_alias=True
    )

    @classmethod
    def keys(cls) -> dict[str, FieldInfo]:
        return {field.alias or name: field for name, field in cls.model_fields.items()}

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        for key in values.keys() - cls.keys():
            raise GeosemiError(f"There is no setting {key}. {suggest(key, cls.keys())}")
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            problem = error.errors()[0]
            message = problem["msg"].removeprefix("Input ")
            raise GeosemiError(
                f"The setting {problem['loc'][0]} is {problem['input']!r}, but it {message}."
            ) from error
