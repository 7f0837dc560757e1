"""The base of every table in ``lab.toml``."""

from functools import cache
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, create_model, model_validator


class Section(BaseModel):
    """A frozen table. Its docstring and its fields' descriptions become the default file's comments."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _reject_booleans_as_numbers(cls, values: Any) -> Any:
        # pydantic would read `rows = true` as 1.
        for key, value in values.items() if isinstance(values, dict) else ():
            field = cls.model_fields.get(key)
            if isinstance(value, bool) and field is not None and field.annotation not in (bool, bool | None):
                raise ValueError(f"{key} = {str(value).lower()} is not a yes-or-no setting. Give a value.")
        return values

    def copy_with_changes(self, **values: Any) -> Self:
        """Return an unvalidated copy with `values`. A value of None leaves its key unchanged."""
        return self.model_copy(update={key: value for key, value in values.items() if value is not None})


def setting(default: Any, about: str, *, example: Any = None, **bounds: Any) -> Any:
    """Declare a key. If `default` is None or empty, it is written commented out with the value `example`."""
    return Field(default, description=about, examples=None if example is None else [example], **bounds)


@cache
def create_override_section(table: type[Section], description: str) -> type[Section]:
    """Create a table class with the keys of `table`, all None by default. `description` is its docstring."""
    fields: dict[str, Any] = {}
    for key, field in table.model_fields.items():
        if isinstance(field.default, Section):
            inner = create_override_section(type(field.default), description)
            fields[key] = (inner, inner())
        else:
            annotation: Any = (
                Annotated[field.annotation, *field.metadata] if field.metadata else field.annotation
            )
            example = field.examples[0] if field.examples else field.default
            fields[key] = (annotation | None, setting(None, field.description or "", example=example))
    model = create_model(
        f"Other{table.__name__}", __base__=Section, __doc__=description, __module__=__name__, **fields
    )
    # A lab is pickled for the workers of a study, which look up each class by name.
    globals()[model.__name__] = model
    return model
