"""Attach the user's tags and ndscan's scanned values to shots and images.

ndscan has no call that returns the current point. Its objects are found by their public types, never by
private attribute names: ``ScanAxis`` in upstream's runners, and ``ScanProgram`` in the prepared runtime of
tomhepz/ndscan. A parameter that changes although neither lists it is tagged too, with a warning.
"""

import logging
import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum, auto
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from artiq_pca.cycle.names import check_name
from artiq_pca.errors import InputError

# Assignment of the user's tag values to shots and images.

TagValues = dict[str, float]
CURRENT = "current"
NEXT = "next"


class _Position(Enum):
    """Where in the user's loop a name is tagged."""

    BEFORE_SHOT = auto()
    BEFORE_IMAGE = auto()


class _Call(NamedTuple):
    """One call during a shot, after `image_count` images, of which `measure_count` were logged."""

    name: str
    value: float
    shot: str
    image_count: int
    measure_count: int


class ShotTags:
    """Assigns tag calls to shots.

    A call between one shot's last image and the next shot is ambiguous. Unless it names its shot, it applies
    to the next shot if earlier calls with that name preceded their shots. Otherwise `require_unambiguous`
    rejects it.
    """

    def __init__(self) -> None:
        self._positions: dict[str, _Position] = {}
        self._persistent_tags: TagValues = {}
        self._load_tags: TagValues = {}
        self._calls: list[_Call] = []
        self._is_in_shot = False
        self._is_ready = False
        self._image_count = 0
        self._measure_count = 0

    def set(self, name: str, value: Any, shot: str = "") -> None:
        """Record one call. `shot` is `CURRENT`, `NEXT`, or empty to infer it from the call's position."""
        check_name(name)
        if not isinstance(value, Real | np.bool_) or not math.isfinite(value):
            raise InputError(f"The tag {name!r} has the value {value!r}. Give a finite number.")
        if shot not in ("", CURRENT, NEXT):
            raise InputError(f'The tag {name!r} has shot={shot!r}. Give "{CURRENT}" or "{NEXT}".')
        if self._is_in_shot:
            self._calls.append(_Call(name, float(value), shot, self._image_count, self._measure_count))
        elif shot == CURRENT:
            raise InputError(
                f'The tag {name!r} has shot="{CURRENT}", but no shot is open. Call assemble() first.'
            )
        else:
            self._positions.setdefault(name, _Position.BEFORE_SHOT)
            self._persistent_tags[name] = float(value)

    def begin_shot(self, same_atoms: bool) -> None:
        """Start a shot. If `same_atoms` is true, it inherits the previous shot's tags."""
        self._is_in_shot = True
        self._is_ready = False
        self._image_count = 0
        self._measure_count = 0
        if not same_atoms:
            self._load_tags = {}

    def record_ready(self) -> None:
        """Record that the shot's array is defect-free."""
        self._is_ready = True

    def record_image(self, is_logged: bool) -> None:
        """Record an image of ``measure()``, which `is_logged`, or of ``count()``."""
        self._image_count += 1
        self._measure_count += is_logged

    def get_current_values(self) -> TagValues:
        """Return the latest value of each tag of the current shot."""
        shot_values = {call.name: call.value for call in self._calls if self._applies_to_current(call)}
        return self._persistent_tags | self._load_tags | shot_values

    def require_unambiguous(self) -> None:
        """Drop any ambiguous calls and raise `InputError`. Call it before the next shot begins."""
        ambiguous_calls = list(filter(self._is_ambiguous, self._calls))
        if not ambiguous_calls:
            return
        self._calls = [call for call in self._calls if call not in ambiguous_calls]
        name, value, *_ = ambiguous_calls[0]
        raise InputError(
            f"tag({name!r}, {value:g}) was called between one shot's last image and the next shot, so it "
            f'could belong to either. Add shot="{CURRENT}" for the shot that was imaged, or shot="{NEXT}" '
            "for the shots that follow."
        )

    def close(self) -> tuple[TagValues, list[TagValues]]:
        """End a shot. Return its tags, and those of each logged image."""
        inherited = self._persistent_tags | self._load_tags
        shot_calls = [call for call in self._calls if self._applies_to_current(call)]
        next_calls = [call for call in self._calls if self._applies_to_next(call)]
        shot_tags = inherited | {call.name: call.value for call in reversed(shot_calls)}
        image_tags = [
            shot_tags | {call.name: call.value for call in shot_calls if call.measure_count <= index}
            for index in range(self._measure_count)
        ]
        self._load_tags |= {call.name: call.value for call in (*shot_calls, *next_calls)}
        for call in shot_calls:
            self._persistent_tags.pop(call.name, None)
        self._persistent_tags |= {call.name: call.value for call in next_calls}
        for call in self._calls:
            if call.image_count < self._image_count:
                self._positions.setdefault(call.name, _Position.BEFORE_IMAGE)
            elif call in next_calls and self._image_count:
                self._positions.setdefault(call.name, _Position.BEFORE_SHOT)
        self._calls = []
        self._is_in_shot = False
        return shot_tags, image_tags

    def _get_position(self, name: str) -> _Position | None:
        """Return where `name` is tagged, by the first call that shows it, or None if none has."""
        if name in self._positions:
            return self._positions[name]
        if any(call.name == name and call.image_count < self._image_count for call in self._calls):
            return _Position.BEFORE_IMAGE
        return None

    def _is_ambiguous(self, call: _Call) -> bool:
        follows_last_image = 0 < self._image_count == call.image_count
        return follows_last_image and not call.shot and not self._applies_to_next(call)

    def _applies_to_next(self, call: _Call) -> bool:
        if call.shot:
            return call.shot == NEXT
        position = self._get_position(call.name)
        if position is None and not self._image_count:
            # The call may follow a warm-up shot. After a failed shot it may instead follow a skipped image.
            return self._is_ready
        if position is None:
            return call.name in self._persistent_tags
        return position == _Position.BEFORE_SHOT and call.measure_count == self._measure_count

    def _applies_to_current(self, call: _Call) -> bool:
        if not call.shot and not self._image_count and call.name not in self._positions:
            return True
        return not self._applies_to_next(call)


# Reading of ndscan's scanned values, so that a fragment's shots are tagged automatically.

logger = logging.getLogger(__name__)


class _Parameter(NamedTuple):
    """A scanned parameter: its fully qualified name, its fragment's path and its current value."""

    fqn: str
    path: str
    value: Any


class ScanAxes:
    """Reads the scanned parameters. Create it in the ``build()`` of `part`.

    `top` is the top-level experiment that contains `part`.
    """

    def __init__(self, part: Any) -> None:
        self.top = part
        self._logged_warnings: set[str] = set()
        self._previous_values: dict[Any, float] = {}
        self._unlisted_handles: list[Any] = []
        # An environment references its children but not its parent, whose __init__ is still on the stack.
        for owner in _iter_callers("__init__"):
            if any(child is self.top for child in getattr(owner, "__dict__", {}).get("children", ())):
                self.top = owner

    def read_values(self) -> dict[str, float]:
        """Return the scanned values by parameter name, in SI units.

        ndscan keeps the host's copies in sync with the core's current point.
        """
        if "ndscan.experiment" not in sys.modules:
            return {}
        parameters = self._find_scanned_parameters()
        self._detect_unlisted_changes(parameters)
        parameters += [
            _Parameter(handle.parameter.fqn, handle.name, handle.get()) for handle in self._unlisted_handles
        ]
        names = [parameter.fqn.rpartition(".")[2] for parameter in parameters]
        values = {}
        for (fqn, path, value), name in zip(parameters, names, strict=True):
            if names.count(name) > 1:
                name = f"{fqn}@{path}"
            if isinstance(value, Real | np.bool_):
                values[name] = float(value)
            else:
                self._warn_once(f"The scanned {name} is no number, so it is not tagged. Call tag() for it.")
        return values

    def _find_scanned_parameters(self) -> list[_Parameter]:
        parameters = []
        for scan in self._find_scans():
            if isinstance(scan, list | tuple):
                for axis in scan:
                    parameters.append(
                        _Parameter(axis.param_schema["fqn"], axis.path, axis.param_store.get_value())
                    )
                continue
            for bound in scan.parameters:
                parameters.append(_Parameter(bound.param_schema["fqn"], bound.path, bound.handle.get()))
            for axis in scan.axes:
                if axis.param_store is None:
                    self._warn_once(
                        f"The scan variable {axis.source.name} is no parameter, so it is not tagged. "
                        "The parameters that are mapped from it are."
                    )
        return list({parameter[:2]: parameter for parameter in parameters}.values())

    def _find_scans(self) -> Iterator[Any]:
        """Yield each runner's list of ``ScanAxis``, and each ``ScanProgram`` that is being executed."""
        runner_type = _get_loaded_type("ndscan.experiment.scan_runner", "ScanRunner")
        axis_type = _get_loaded_type("ndscan.experiment.scan_runner", "ScanAxis")
        program_type = _get_loaded_type("ndscan.runtime.program", "ScanProgram")
        child_scan_type = _get_loaded_type("ndscan.runtime.prepared", "PreparedChildScan")
        program_runner_type = _get_loaded_type("ndscan.runtime.runner", "ScanProgramRunner")
        for part in (*_iter_parts(self.top), *_iter_callers()):
            if isinstance(part, runner_type):
                for attribute in vars(part).values():
                    if (
                        isinstance(attribute, list | tuple)
                        and attribute
                        and isinstance(attribute[0], axis_type)
                    ):
                        yield attribute
            elif isinstance(part, program_runner_type):
                yield from _get_attributes(part, program_type)
            # A child scan that runs inside its parent's kernel is not on the host's stack.
            elif isinstance(owner := getattr(part, "__dict__", {}).get("owner"), child_scan_type):
                for session in vars(owner).values():
                    yield from _get_attributes(session, program_type)

    @cached_property
    def _handles(self) -> list[Any]:
        handle_type = _get_loaded_type("ndscan.experiment.parameters", "ParamHandle")
        handles = [handle for part in _iter_parts(self.top) for handle in _get_attributes(part, handle_type)]
        return list(dict.fromkeys(handles))

    def _detect_unlisted_changes(self, scanned: list[_Parameter]) -> None:
        tagged_values = [parameter.value for parameter in scanned]
        tagged_values += [handle.get() for handle in self._unlisted_handles]
        for handle in self._handles:
            value = None
            with suppress(AttributeError):  # a detached fragment's parameters may have no value yet
                value = handle.get()
            if not isinstance(value, Real | np.bool_) or not np.isfinite(float(value)):
                continue
            has_changed = self._previous_values.get(handle, value) != value
            self._previous_values[handle] = float(value)
            # A handle that is bound to a tagged parameter changes with it.
            if has_changed and value not in tagged_values:
                self._unlisted_handles.append(handle)
                tagged_values.append(value)
                self._warn_once(
                    f"The parameter {handle.name} has changed, but is no axis of a known kind of scan. It is "
                    "tagged from this shot on. Call tag() to have it in every shot."
                )

    def _warn_once(self, message: str) -> None:
        if message not in self._logged_warnings:
            self._logged_warnings.add(message)
            logger.warning("%s", message)


def _iter_parts(part: Any) -> Iterator[Any]:
    yield part
    for child in getattr(part, "children", ()):
        yield from _iter_parts(child)


def _iter_callers(method_name: str | None = None) -> Iterator[Any]:
    """Yield the ``self`` of each method on the stack, or of each with `method_name`, innermost first."""
    frame: Any = sys._getframe(1)
    while frame is not None:
        code = frame.f_code
        if code.co_varnames[:1] == ("self",) and method_name in (None, code.co_name):
            yield frame.f_locals.get("self")
        frame = frame.f_back


def _get_loaded_type(module_name: str, type_name: str) -> Any:
    """Return the class, or an empty tuple, which `isinstance` never matches, if this ndscan lacks it."""
    return getattr(sys.modules.get(module_name), type_name, ())


def _get_attributes(holder: Any, attribute_type: Any) -> list[Any]:
    return [value for value in getattr(holder, "__dict__", {}).values() if isinstance(value, attribute_type)]
