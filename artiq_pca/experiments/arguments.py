"""Dashboard arguments shared by the experiments. An argument at its default defers to ``lab.toml``."""

from operator import attrgetter
from typing import TYPE_CHECKING, Any

from artiq.language.environment import BooleanValue, EnumerationValue, EnvExperiment, NumberValue, StringValue

from artiq_pca.errors import InputError
from artiq_pca.experiments.lab_source import locate_lab
from artiq_pca.experiments.target_table import build_target_changes
from artiq_pca.planning.registry import list_planner_names

if TYPE_CHECKING:
    from artiq_pca.lab import Lab

AS_IN_FILE = "as in lab.toml"
LAB_GROUP = "Lab (empty or 0: as in lab.toml)"
LAB_FILE_TOOLTIP = "In the master's folder, or else in the repository. Empty: lab.toml, or the built-in lab."


def create_count_widget(default: int, minimum: int = 0) -> NumberValue:
    """Create the widget for an integer of at least `minimum`."""
    return NumberValue(default, min=minimum, max=2**31 - 1, step=1, precision=0, type="int")


def create_time_widget(default: float, unit: str = "s") -> NumberValue:
    """Create the widget for a time in seconds, which the dashboard displays in `unit`."""
    return NumberValue(default, unit, min=0, max=1e6, precision=3)


def _create_override_widgets() -> dict[str, tuple[str, Any, str]]:
    """Return the lab key, widget and tooltip of each override argument, by argument name."""
    planners = EnumerationValue([AS_IN_FILE, *list_planner_names()], AS_IN_FILE)
    frames = EnumerationValue([AS_IN_FILE, "none", "failures", "every", "all"], AS_IN_FILE)
    microseconds = NumberValue(0, "us", min=0, max=0.01, step=1e-6, precision=3)
    return {
        "target": (
            "target.pattern",
            StringValue(""),
            "A size such as 20x20, a file, or site numbers with commas. Empty: as in lab.toml.",
        ),
        "planner": ("cycle.planner", planners, "Plans the moves."),
        "t1": ("timing.t1_us", microseconds, "One depth ramp: a capture or a release. 0: as in lab.toml."),
        "t2": ("timing.t2_us", microseconds, "Travel from one site to the next. 0: as in lab.toml."),
        "rounds": (
            "cycle.rounds",
            create_count_widget(0),
            "The most rounds of moves in a cycle. 0: as in lab.toml.",
        ),
        "keep_frames": ("log.frames", frames, "The cycles whose camera frames go into the log."),
    }


def to_microseconds(time_s: float) -> float:
    """Convert `time_s` to microseconds, rounding off the floating-point error."""
    return round(1e6 * time_s, 6)


class LabExperiment(EnvExperiment):
    """Base class that validates and archives the arguments declared with `add_argument`."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._widgets: dict[str, Any] = {}
        self._lab_keys: dict[str, str] = {}
        super().__init__(*args, **kwargs)

    def add_argument(self, name: str, widget: Any, tooltip: str, group: str | None = None) -> None:
        """Declare the argument `name`, which becomes an attribute."""
        self._widgets[name] = widget
        self.setattr_argument(name, widget, group, tooltip)

    def add_lab_arguments(self, *overrides: str) -> None:
        """Declare `lab_file`, the named `overrides`, and the virtual lab's `seed` and `ideal`."""
        self.add_argument("lab_file", StringValue(""), LAB_FILE_TOOLTIP, LAB_GROUP)
        for name, (key, widget, tooltip) in _create_override_widgets().items():
            if name in overrides:
                self._lab_keys[name] = key
                self.add_argument(name, widget, tooltip, LAB_GROUP)
        self.add_argument(
            "seed", create_count_widget(0), "Repeats a simulated run. 0: a random one.", "Virtual lab"
        )
        self.add_argument(
            "ideal", BooleanValue(False), "No random losses and no camera noise.", "Virtual lab"
        )

    def get_lab_changes(self) -> dict[str, Any]:
        """Validate all arguments and return the lab overrides by dotted key.

        Only the dashboard enforces a widget's limits, so they are checked again here.
        """
        for name, widget in self._widgets.items():
            value = getattr(self, name)
            if isinstance(widget, NumberValue) and not widget.min <= value <= widget.max:
                unit = " seconds" if widget.unit.endswith("s") else ""
                raise InputError(
                    f"The argument {name} is {value:g}. Give {widget.min} to {widget.max}{unit}."
                )
            if isinstance(widget, StringValue):
                if not isinstance(value, str):
                    raise InputError(f"The argument {name} is {value!r}. Give text, in quotes.")
                setattr(self, name, value.strip().strip('"'))  # Windows copies a path with its quotes
        changes = {
            key: to_microseconds(value) if key.endswith("_us") else value
            for name, key in self._lab_keys.items()
            if (value := getattr(self, name)) not in ("", 0, AS_IN_FILE)
        }
        target = changes.pop("target.pattern", None)
        if target is None:
            return changes
        return changes | build_target_changes(target)

    def record_arguments(self, lab: "Lab", seed: int | None) -> None:
        """Archive the effective arguments. ARTIQ omits defaults and values from ``lab.toml``."""
        self.set_dataset("pca.lab_source", locate_lab(self.lab_file).name)
        effective = {name: attrgetter(key)(lab) for name, key in self._lab_keys.items()}
        effective |= {"seed": seed or 0}
        effective |= {name: getattr(lab, f"{name}_us") / 1e6 for name in ("t1", "t2") if name in effective}
        if "target" in effective and lab.target.sites:
            effective["target"] = ", ".join(map(str, lab.target.sites))
        if isinstance(effective.get("target"), tuple):
            effective["target"] = "\n".join(effective["target"])
        for name, widget in self._widgets.items():
            value = effective.get(name, getattr(self, name))
            value = list(value) if hasattr(value, "describe") else value  # a scan's points
            self.set_dataset(f"pca.arguments.{name}", value, unit=getattr(widget, "unit", "") or None)
