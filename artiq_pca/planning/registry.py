"""The registry of built-in and user-defined planners."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from artiq_pca.errors import InputError, PlanningFailed, suggest_choice
from artiq_pca.lab.geometry import Geometry, Waypoints
from artiq_pca.planning.hardware import HARDWARE
from artiq_pca.planning.problem import Problem

ENTRY_POINT_GROUP = "artiq_pca.planners"
PlannerFunction = Callable[[Problem], Any]


@dataclass(frozen=True)
class Planner:
    """A planner, the hardware that it is written for, and how to load it."""

    name: str
    hardware: str
    load: Callable[[], PlannerFunction]
    built_in: bool = False
    needs_grid: bool = False
    # Whether it can fall back to one tweezer on a lower hardware class than `hardware`.
    scales_down: bool = False
    # Whether it can sort two species that share traps. True for user planners, whose plans are validated.
    mixes_species: bool = True

    @cached_property
    def function(self) -> PlannerFunction:
        """The planner itself, imported on first use."""
        return self.load()

    def supports_hardware(self, hardware: str) -> bool:
        """Return whether `hardware` suffices. A bus planner with one tone needs only one tweezer."""
        scales_down = self.scales_down or self.hardware == "bus"
        return scales_down or HARDWARE.index(self.hardware) <= HARDWARE.index(hardware)

    def get_default_hardware(self, two_species: bool) -> str:
        """Return the default hardware class. With `two_species`, `auto` uses that of `lanes`."""
        if two_species and self.name == "auto":
            return "line"
        return self.hardware

    def get_grid_waypoints(self, geometry: Geometry) -> Waypoints:
        """Return the rows and columns of `geometry`. Raise `PlanningFailed` if it is not a grid."""
        try:
            return geometry.grid_waypoints
        except InputError as error:
            raise PlanningFailed(
                f"The planner {self.name!r} needs a grid, but {error}. Use the planner 'auto' or 'lanes'."
            ) from None


def _define_built_in(name: str, hardware: str, package: str = "", **traits: bool) -> Planner:
    stem = name.replace("-", "_")

    def load_function() -> PlannerFunction:
        return getattr(import_module(f"artiq_pca.planning.planners.{package}{stem}"), f"plan_{stem}")

    return Planner(
        name, hardware, load_function, True, **{"needs_grid": True, "mixes_species": False} | traits
    )


_planners = {
    planner.name: planner
    for planner in (
        *(_define_built_in(name, "bus") for name in ("pca", "two-pass")),
        _define_built_in("auto", "bus", needs_grid=False, mixes_species=True),
        _define_built_in("lanes", "line", needs_grid=False, mixes_species=True, scales_down=True),
        _define_built_in("chain", "line", needs_grid=False, mixes_species=True),
        *(_define_built_in(name, "bus") for name in ("gentle", "direct")),
        *(_define_built_in(name, "line", "baselines.") for name in ("tetris", "psca")),
        _define_built_in("ebadi", "bus", "baselines."),
        *(
            _define_built_in(name, "single", "baselines.")
            for name in ("hca", "hpfa", "lsap", "compression", "asa")
        ),
        _define_built_in("hha", "single", "baselines.", mixes_species=True),
    )
}


def register_planner(
    name: str, function: Callable[[Problem], Mapping[str, Any]], *, hardware: str = "bus"
) -> None:
    """Add a planner to this process. It takes a `Problem`, and returns the plan format; only `steps` is read.

    Its plans are checked like any other. A second call with one name replaces the first.
    """
    if not isinstance(name, str) or not name or not callable(function):
        raise InputError(f"register_planner takes a name and a function, not {name!r} and {function!r}.")
    if name in _planners and _planners[name].built_in:
        raise InputError(f"{name!r} is a built-in planner. Give yours another name.")
    if hardware not in HARDWARE:
        raise InputError(f"Unknown hardware {hardware!r}. {suggest_choice(str(hardware), HARDWARE)}")
    _planners[name] = Planner(name, hardware, lambda: function)


def list_planner_names() -> list[str]:
    """Return the names of the built-in planners, then the registered and installed ones."""
    return list(dict.fromkeys([*_planners, *_find_entry_points()]))


def find_planner(name: str) -> Planner:
    """Return the built-in, registered or installed planner `name`, or raise `InputError`."""
    if not isinstance(name, str):
        raise InputError(f"Give the planner by name, not as {name!r}. register_planner names your own.")
    if name not in _planners:
        if name not in _find_entry_points():
            raise InputError(f"Unknown planner {name!r}. {suggest_choice(name, list_planner_names())}")
        entry = _find_entry_points()[name]
        try:
            function = entry.load()
        except Exception as error:
            raise InputError(
                f"The installed planner {name!r} ({entry.value}) cannot be loaded: {error!r}. "
                "Repair or remove its package."
            ) from error
        register_planner(name, function, hardware=getattr(function, "hardware", "bus"))
    return _planners[name]


@cache
def _find_entry_points() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group=ENTRY_POINT_GROUP)}
