"""The short tables of ``lab.toml``: atoms, beams, camera, losses, sequence, timing and loading zone."""

import re
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import field_validator, model_validator

from artiq_pca.array_types import Mask
from artiq_pca.errors import InputError
from artiq_pca.lab.section import Section, setting
from artiq_pca.limits import MAX_FRAME_SIDE

if TYPE_CHECKING:
    from artiq_pca.lab.schema import Lab

# For each element that has been laser-cooled and held in a dipole trap, the mass numbers in use.
MASS_NUMBERS = {
    "He": (3, 4),
    "Li": (6, 7),
    "Na": (23,),
    "K": (39, 40, 41),
    "Ca": (40, 42, 43, 44),
    "Cr": (52, 53),
    "Rb": (85, 87),
    "Sr": (84, 86, 87, 88),
    "Cs": (133,),
    "Dy": (161, 162, 163, 164),
    "Ho": (165,),
    "Er": (166, 167, 168, 170),
    "Tm": (169,),
    "Yb": (168, 170, 171, 172, 173, 174, 176),
}


def normalise_isotope(name: str | None) -> str | None:
    """Return the canonical spelling of an isotope, such as Rb87 for 87Rb or rb-87."""
    if name is None:
        return None
    element = re.sub(r"[\d\s_-]", "", name).capitalize()
    mass_number = re.sub(r"\D", "", name)
    known_isotopes = [f"{element}{mass}" for mass in MASS_NUMBERS.get(element, ())]
    if len(known_isotopes) == 1 and not mass_number:
        return known_isotopes[0]
    if f"{element}{mass_number}" not in known_isotopes:
        choice = " or ".join(known_isotopes) or f"an isotope of {', '.join(MASS_NUMBERS)}, such as Rb87"
        raise ValueError(f"{name!r} is not a known species. Give {choice}.")
    return f"{element}{mass_number}"


class Atoms(Section):
    """With this table, and the depth and waist of [traps] and [aod], virtual atoms follow trajectories."""

    species: str | None = setting(None, "The isotope, such as Rb87, Cs133, Sr88 or Yb171.", example="Rb87")
    temperature_uk: float = setting(20.0, "The atoms' temperature after an image.", ge=0.01, le=10_000)
    heating_per_transfer_uk: float = setting(
        0.8,
        "The heat that one capture or release adds to that of the trajectory. Default: fitted to Manetsch "
        "et al.'s repeated transfers.",
        ge=0,
        le=10_000,
    )

    @property
    def mass_u(self) -> float | None:
        """The mass in atomic units, if the species is given. The mass number is within 0.6 % of it."""
        if self.species is None:
            return None
        return float(re.sub(r"\D", "", self.species))

    _validate_isotope = field_validator("species")(normalise_isotope)


class BeamSettings(Section):
    """The keys that [traps] and [aod] share. With [atoms], they give the virtual atoms their trajectories."""

    depth_uk: float | None = setting(None, "The depth of one tweezer.", example=1000.0, ge=1, le=100_000)
    waist_um: float | None = setting(None, "A tweezer's 1/e^2 radius.", example=0.9, ge=0.1, le=20)
    wavelength_nm: float | None = setting(
        None, "The wavelength of its light.", example=850.0, ge=200, le=2500
    )


class CameraSettings(Section):
    """The camera that images the atoms."""

    device: str = setting("pca_camera", "The camera's name in device_db.py.")
    height_px: int | None = setting(
        None,
        "The frame's size. Unset, it is the calibration's; the virtual lab then fits it to the array.",
        example=256,
        ge=1,
        le=MAX_FRAME_SIDE,
    )
    width_px: int | None = setting(None, "As height_px.", example=256, ge=1, le=MAX_FRAME_SIDE)
    calibration_file: str | None = setting(
        None, "A file from `artiq-pca calibrate`, relative to this one.", example="calibration.json"
    )
    timeout_ms: float = setting(2000.0, "How long to wait for a frame.", ge=1, le=20_000)
    cooling_timeout_s: float = setting(
        600.0, "How long a run waits, before it starts, for a stable sensor temperature.", ge=0, le=86_400
    )
    reconnect_s: float = setting(
        30.0,
        "How long a run waits, between cycles, for a lost camera controller to come back.",
        ge=0,
        le=3600,
    )


class Losses(Section):
    """What the `auto` planner weighs, and what the virtual lab suffers. Put your own figures here.

    The defaults are among the best published, all from one room-temperature caesium array: Manetsch et al.,
    "A tweezer array with 6,100 highly coherent atomic qubits", Nature 647 (2025), arXiv:2403.12021.
    Its transfers were slower than the default t1.
    """

    per_transfer: float = setting(
        1.9e-3,
        "The chance that one capture or release loses an atom. Default: derived from Manetsch et al.'s "
        "transfer fidelity of 99.81 %, with every error counted as a loss.",
        ge=0,
        lt=1,
    )
    per_site: float = setting(
        2.3e-6,
        "The chance that one site of travel loses an atom. Default: derived from Manetsch et al.'s transport "
        "fidelity of 99.953 % over 610 um, shared out over sites 3 um apart.",
        ge=0,
        lt=1,
    )
    per_image: float = setting(
        1.05e-4,
        "The chance that one image loses an atom, on top of the vacuum's loss. Default: Manetsch et al.'s "
        "imaging survival of 99.98952 %, which errs high because it includes the vacuum's share.",
        ge=0,
        lt=1,
    )
    lifetime_s: float = setting(
        1380.0, "The vacuum lifetime of a trapped atom. Default: Manetsch et al.'s 23 minutes.", ge=0.001
    )


class SequenceSettings(Section):
    """Loading and imaging, and the TTLs of device_db.py that switch them."""

    load_ms: float = setting(100.0, "How long the loading TTL stays high.", ge=0.01, le=60_000)
    after_load_ms: float = setting(
        0.0, "A wait between loading and the first image, for the MOT's atoms to fall away.", ge=0, le=60_000
    )
    camera_lead_ms: float = setting(
        0.0,
        "How long the camera's trigger comes before the imaging light. A rolling shutter needs the time "
        "until its last row exposes. The camera's exposure is longer by this much. A run uses the camera's "
        "own value if it reports a longer one.",
        ge=0,
        le=1000,
    )
    exposure_ms: float = setting(20.0, "How long the imaging TTL stays high.", ge=0.001, le=10_000)
    readout_ms: float = setting(
        5.0,
        "From the end of an exposure until its frame is ready. A run uses the camera's own value if it "
        "reports a longer one.",
        ge=0,
        le=10_000,
    )
    slow_wait_ms: float = setting(
        250.0,
        "Flag a shot whose atoms wait longer than this for the host's answer to an image.",
        gt=0,
        le=1e7,
    )
    load_ttl: str = setting("pca_load", "The TTL that turns loading on.")
    image_ttl: str = setting("pca_image", "The TTL that turns the imaging light on.")
    camera_ttl: str = setting("pca_camera_trigger", "The TTL whose rising edge triggers the camera.")
    device: str | None = setting(
        None,
        "In place of the three TTLs: your own entry of device_db.py, with the kernel methods load(), "
        "image() and off(). With two species it needs image_second() too.",
        example="my_sequences",
    )
    fragment: str | None = setting(
        None,
        "In place of device: an ndscan fragment with those methods, as MODULE.CLASS.",
        example="my_fragments.Sequences",
    )

    @property
    def camera_exposure_ms(self) -> float:
        """The camera's exposure time from its trigger: the lead time plus the imaging pulse."""
        return self.camera_lead_ms + self.exposure_ms

    @model_validator(mode="after")
    def _validate_sequence_source(self) -> Self:
        if self.device and self.fragment:
            raise ValueError("device and fragment both give the sequences. Remove one.")
        if self.fragment and not re.fullmatch(r"\w+(\.\w+)+", self.fragment):
            raise ValueError(f'fragment = {self.fragment!r} is not MODULE.CLASS, such as "mine.Sequences".')
        return self


def get_max_exposure_ms(lab: "Lab") -> float:
    """Return the camera's exposure time, which is shared and so must be the maximum over all species."""
    return max(species.lab.sequence.camera_exposure_ms for species in lab.setup.species)


DEFAULT_T1_US = 35.0
DEFAULT_T2_US = 30.0
MIN_DURATION_US = 1.0
MAX_DURATION_US = 10_000.0


class TimingSettings(Section):
    """The two times that make up a plan's duration, and the shapes of its ramps and sweeps."""

    t1_us: float = setting(
        DEFAULT_T1_US,
        "One depth ramp: a capture or a release. Unset: 35, or longer if [atoms] and the beams need it.",
        ge=MIN_DURATION_US,
        le=MAX_DURATION_US,
    )
    t2_us: float = setting(
        DEFAULT_T2_US,
        "Travel from one site to the next. Unset: 30, or longer if [atoms] and the beams need it.",
        ge=MIN_DURATION_US,
        le=MAX_DURATION_US,
    )
    speed_um_per_ms: float | None = setting(
        None,
        "In place of t2_us: the tweezer's mean speed. t2 is then the widest pitch over this speed.",
        example=100.0,
        ge=0.1,
        le=10_000,
    )
    motion: Literal["constant-speed", "constant-acceleration"] = setting(
        "constant-speed", "How long a sweep of d sites takes: d times t2, or the square root of d times t2."
    )
    sweep: Literal["linear", "minimum-jerk", "constant-jerk", "constant-acceleration"] = setting(
        "linear",
        "How the tweezer moves between two stops, in that time. Unset: linear, or constant-jerk where "
        "[atoms] or the planner lanes needs it.",
    )
    ramp: Literal["linear", "gentle"] = setting(
        "linear", "How depth changes during t1: evenly, or slowly while the tweezer is shallow."
    )
    strobe_mhz: float | None = setting(
        None,
        "Experimental: how often the AOD goes round its groups of tweezers, so that a bus need not stop to "
        "release. Unset: no strobing.",
        example=2.0,
        ge=0.01,
        le=50,
    )

    @property
    def has_explicit_t2(self) -> bool:
        """Whether the lab gives t2, as a time or as a speed."""
        return "t2_us" in self.model_fields_set or self.speed_um_per_ms is not None

    def freeze_derived_values(self) -> Self:
        """Return a copy with explicit times and sweep shape, so that `Lab.replace` does not derive them."""
        t2_us = self.t2_us if self.speed_um_per_ms is None else None
        return self.copy_with_changes(t1_us=self.t1_us, t2_us=t2_us, sweep=self.sweep)

    @model_validator(mode="after")
    def _validate_t2_definition(self) -> Self:
        if self.speed_um_per_ms is not None and "t2_us" in self.model_fields_set:
            raise ValueError(
                f"t2_us = {self.t2_us:g} and speed_um_per_ms = {self.speed_um_per_ms:g} both set the "
                "travel time. Remove one."
            )
        return self


class CycleSettings(Section):
    """One cycle loads, images, moves, and images again until the array is right or the rounds are spent."""

    planner: str = setting("pca", "The planner, by name; `artiq-pca plan --help` lists them.")
    rounds: int = setting(3, "The most rounds of moves: the first sorts, the others repair.", ge=1, le=50)
    reloads: int = setting(20, "The most reloads when the first image shows too few atoms.", ge=0, le=1000)
    tracking: bool = setting(
        True, "Combine each image with the earlier images of the same atoms. false: threshold each one alone."
    )
    stop_after_empty_cycles: int = setting(
        10, "Stop when this many cycles in a row never loaded enough atoms; 0 never stops.", ge=0
    )
    stop_after_bad_cycles: int = setting(
        10, "Stop when this many cycles in a row ended in a fault, such as a bad frame; 0 never stops.", ge=0
    )


class LogSettings(Section):
    """What the log keeps beside signals, occupancies and plans."""

    frames: Literal["none", "all", "every", "failures"] = setting(
        "none", "Which cycles keep their camera frames. A failure is any cycle that is not defect-free."
    )
    frames_every: int = setting(100, 'With frames = "every": keep those of every n-th cycle.', ge=1)

    def should_store_frames(self, cycle_index: int, defect_free: bool) -> bool:
        """Return whether the log stores the frames of this cycle."""
        if self.frames == "every":
            return cycle_index % self.frames_every == 0
        return self.frames == "all" or (self.frames == "failures" and not defect_free)


class LoadingZone(Section):
    """Traps that can be reloaded while the target is held. Leave this out if your lab has no such zone."""

    rows: tuple[int, int] | None = setting(
        None, "The zone's first and last row. Unset: all rows.", example=[0, 5]
    )
    columns: tuple[int, int] | None = setting(None, "As rows.", example=[0, 5])
    sites: tuple[int, ...] = setting(
        (), "In place of rows and columns: the numbers of the zone's traps, from 0.", example=[0, 1, 2]
    )
    ttl: str = setting("pca_load_zone", "The TTL that loads the zone, and no other trap.")
    load_ms: float = setting(100.0, "How long that TTL stays high.", ge=0.01, le=60_000)

    @property
    def is_enabled(self) -> bool:
        """Whether the lab has a zone."""
        return bool(self.rows or self.columns or self.sites)

    def build_mask(self, shape: tuple[int, ...]) -> Mask:
        """Return the mask of the zone's sites, of `shape`. It is all False if the lab has no zone."""
        zone = np.zeros(shape, bool)
        if self.sites:
            if invalid_sites := [site for site in self.sites if not 0 <= site < zone.size]:
                raise InputError(
                    f"loading_zone.sites has {invalid_sites[0]}. Give numbers from 0 to {zone.size - 1}."
                )
            zone.flat[list(self.sites)] = True
        elif self.is_enabled:
            if len(shape) != 2:
                raise InputError("Traps given by position have no rows or columns. Give loading_zone.sites.")
            zone[self._get_slice("rows", shape[0]), self._get_slice("columns", shape[1])] = True
        return zone

    def validate_sites(self, traps: Mask, target: Mask) -> None:
        """Raise `InputError` if the zone contains none of the working `traps`, or a site of `target`."""
        zone = self.build_mask(traps.shape)
        if self.is_enabled and not (zone & traps).any():
            raise InputError("The loading zone has no working trap. Correct [loading_zone].")
        if overlap_count := np.count_nonzero(zone & target):
            raise InputError(
                f"{overlap_count} target sites lie in the loading zone, where each reload would replace "
                "their atoms. Move the target, or make [loading_zone] smaller."
            )

    def _get_slice(self, key: str, count: int) -> slice:
        first, last = getattr(self, key) or (0, count - 1)
        if not 0 <= first <= last < count:
            raise InputError(
                f"loading_zone.{key} = [{first}, {last}] is not within the array. "
                f"Give the first and the last, from 0 to {count - 1}."
            )
        return slice(first, last + 1)

    @model_validator(mode="after")
    def _validate_zone_definition(self) -> Self:
        if self.sites and (self.rows or self.columns):
            raise ValueError("sites, and rows or columns, both say where the zone is. Remove one.")
        return self
