"""Settings of the RF source and the core device that drives it. Each back end adds a table."""

from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    SerializeAsAny,
    ValidationError,
    create_model,
    model_validator,
)

from artiq_pca.backend_registry import (
    BUILT_IN,
    DEFAULT_BACKEND,
    find_backend,
    get_table_name,
    list_backend_names,
)
from artiq_pca.lab.section import Section, setting
from artiq_pca.lab.validation_messages import format_validation_error

MAX_STEPS = 127


class CoreSettings(Section):
    """What the core device can sustain. Ramps that it plays step by step are fitted to these figures."""

    event_ns: float = setting(
        1000.0, "CPU time for one RTIO event. The event-rate experiment measures it.", ge=50, le=100_000
    )
    fifo_depth: int = setting(128, "The events that one lane of the dispatcher holds.", ge=16, le=4096)
    lanes: int = setting(8, "The dispatcher's lanes: sed_lanes in the crate's description.", ge=1, le=32)
    spread: bool = setting(False, "Whether sed_spread_enable is set on every device that holds an RF card.")
    own_protection: bool = setting(
        False,
        "The lab has its own means to switch the RF off after a killed run, and needs no idle kernel.",
    )


class SteppedRampSettings(Section):
    """A card in the crate plays a ramp as steps: as many as the core sustains, within these bounds."""

    min_ramp_steps: int = setting(4, "The fewest steps in a depth ramp.", ge=2, le=MAX_STEPS)
    max_ramp_steps: int = setting(32, "The most steps in a depth ramp.", ge=2, le=MAX_STEPS)
    min_site_steps: int | None = setting(
        None,
        "The fewest steps for one site of travel, at a sweep's top speed. Unset: 8, or two steps in each "
        "period of the trap if that is more. With no [atoms], the period is taken as 4.6 us.",
        example=16,
        ge=2,
        le=64,
    )
    max_site_steps: int = setting(32, "The most steps for one site of travel.", ge=2, le=MAX_STEPS)

    @model_validator(mode="after")
    def _validate_step_bounds(self) -> Self:
        for key in ("ramp_steps", "site_steps"):
            minimum = getattr(self, f"min_{key}")
            maximum = getattr(self, f"max_{key}")
            if minimum is not None and minimum > maximum:
                raise ValueError(f"min_{key} = {minimum} is above max_{key} = {maximum}. Raise the maximum.")
        return self


class Rf(Section):
    """The device that makes the tones. Only the chosen back end's table is used."""

    backend: str = setting(
        DEFAULT_BACKEND, "The RF source. The default has no event cost, and exists only in the virtual lab."
    )
    core: CoreSettings = CoreSettings()
    staircase: SteppedRampSettings = SteppedRampSettings()

    if TYPE_CHECKING:  # the back ends' tables, which `_create_rf_model` adds

        def __getattr__(self, table: str) -> Any: ...

    def __reduce__(self) -> tuple[Any, ...]:
        # pickle cannot look up a class from `_create_rf_model` by name.
        return _parse_rf_table, (self.model_dump(exclude_unset=True),)


class _Unchecked(Section):
    """The table of a back end that is not installed here."""

    model_config = ConfigDict(extra="allow")


class _Empty(Section):
    """This back end has no settings."""


def create_default_rf() -> Rf:
    """Return the table [rf] with default values."""
    return _create_rf_model(())()


def _parse_rf_table(values: Any) -> Any:
    """Validate [rf] with the tables of the built-in back ends, and of any other that it names."""
    if not isinstance(values, dict):
        return values
    external_backends = set()
    selected_backend = values.get("backend", DEFAULT_BACKEND)
    if str(selected_backend) not in BUILT_IN or values.keys() - _create_rf_model(()).model_fields.keys():
        external_backends = {
            name
            for name in list_backend_names()
            if name == selected_backend or get_table_name(name) in values
        }
    # A log must open without its back end installed. A mistyped name has no matching table.
    if (
        isinstance(selected_backend, str)
        and get_table_name(selected_backend) in values.keys() - _create_rf_model(()).model_fields.keys()
    ):
        external_backends.add(selected_backend)
    model = _create_rf_model(tuple(sorted(external_backends - BUILT_IN.keys())))
    try:
        return model.model_validate(values)
    except ValidationError as error:
        if model is _create_rf_model(()):
            raise
        # The error message of `Lab` would not know these keys.
        raise ValueError(format_validation_error(error, model)) from None


@cache
def _create_rf_model(external_backends: tuple[str, ...]) -> type[Rf]:
    names = (*BUILT_IN, *external_backends)
    backend_type: Any = Literal[names]  # type: ignore[valid-type]
    fields: dict[str, Any] = {"backend": (backend_type, Rf.model_fields["backend"])}
    for name in names:
        if (table := _find_settings_class(name)) is not None:
            fields[get_table_name(name)] = (table, table())
    return create_model("Rf", __base__=Rf, __doc__=Rf.__doc__, **fields)


def _find_settings_class(name: str) -> type[Section] | None:
    if name not in BUILT_IN and name not in list_backend_names():
        return _Unchecked
    if (module := find_backend(name).import_submodule("settings", optional=True)) is not None:
        return module.Settings
    if name in BUILT_IN:
        return None
    return _Empty


# The type of `Lab.rf`.
RfTable = Annotated[SerializeAsAny[Rf], BeforeValidator(_parse_rf_table)]
