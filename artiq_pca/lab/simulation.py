"""Ground-truth parameters of the virtual lab, which only the simulation reads."""

from itertools import pairwise
from typing import Literal, Self

from pydantic import model_validator

from artiq_pca.lab.section import Section, setting
from artiq_pca.lab.traps import Site


class TrueLosses(Section):
    """What the virtual atoms really suffer. A key that is unset is as [losses] says."""

    per_transfer: float | None = setting(None, "For one capture or release.", example=0.01, ge=0, lt=1)
    per_site: float | None = setting(None, "For one site of travel.", example=0.001, ge=0, lt=1)
    per_image: float | None = setting(None, "For one image.", example=0.002, ge=0, lt=1)
    lifetime_s: float | None = setting(None, "The vacuum lifetime.", example=20.0, ge=0.001)


class TrueAodAxis(Section):
    """Where one axis of the virtual AOD really points. With no key set, [aod] is right about it.

    These are absolute values and not errors, so that they stay put when you correct [aod].
    """

    centre_mhz: float | None = setting(
        None, "The frequency that really points at the middle of the array.", example=100.4, ge=1, le=1000
    )
    step_mhz: float | None = setting(
        None, "The real step from site to site; negative for a mirrored axis.", example=1.03, ge=-100, le=100
    )
    efficiency: tuple[tuple[float, float], ...] = setting(
        (),
        "Pairs of frequency in MHz and the light that a tone gives there, where 1 is nominal.",
        example=[[85.0, 0.7], [100.0, 1.2], [115.0, 0.8]],
    )

    @model_validator(mode="after")
    def _validate_step_and_efficiency(self) -> Self:
        if self.step_mhz is not None and abs(self.step_mhz) < 1e-3:
            raise ValueError(f"step_mhz = {self.step_mhz:g} is too small. Give at least 0.001 MHz a site.")
        for mhz, efficiency in self.efficiency:
            if not (1 <= mhz <= 1000 and 0.001 <= efficiency <= 100):
                raise ValueError(
                    f"efficiency has the pair [{mhz:g}, {efficiency:g}]. Give 1 to 1000 MHz, then 0.001 to "
                    "100."
                )
        if any(before[0] >= after[0] for before, after in pairwise(self.efficiency)):
            raise ValueError("the frequencies of efficiency do not rise. Sort the pairs, and give each once.")
        return self


class TrueAod(Section):
    """The truth about a further AOD. Its rows and columns are as [aod] says, unless they are given here."""

    swap_axes: bool | None = setting(None, "Unset: as simulation.swap_axes says.", example=True)
    tweezer_shift_px: tuple[float, float] | None = setting(
        None, "Unset: as simulation.tweezer_shift_px says.", example=[2.5, -1.5]
    )
    rows: TrueAodAxis = TrueAodAxis()
    columns: TrueAodAxis = TrueAodAxis()


class TrueSecondSpecies(Section):
    """The truth about the second species. Its loading and losses are as [second_species] says by default."""

    photons: float | None = setting(
        None, "Photoelectrons from one atom. Unset: as simulation.photons says.", example=40.0, ge=0, le=5000
    )
    loading_probability: float | None = setting(
        None, "The real chance that a trap loads an atom of it.", example=0.25, ge=0, le=1
    )
    crosstalk: float = setting(
        0.0, "The share of its light that an atom gives in the other species' image.", ge=0, le=1
    )
    losses: TrueLosses = TrueLosses()


class Simulation(Section):
    """The virtual lab, with faults that you can hide in it. A real apparatus ignores this table."""

    use_calibration: bool = setting(
        True,
        "Where camera.calibration_file is set, the virtual camera looks like the one that was calibrated. "
        "camera, photons, background_photons, psf_sigma_px and rotation_deg are then not used.",
    )
    camera: Literal["emccd", "qcmos"] = setting("emccd", "The kind of camera.")
    photons: float = setting(60.0, "Photoelectrons from one atom in one exposure.", ge=0, le=5000)
    background_photons: float = setting(0.05, "Stray photoelectrons in each pixel.", ge=0, le=100)
    tweezer_photons: float = setting(
        300.0, "Photoelectrons from a moving tweezer of nominal depth, lit in an exposure.", ge=0, le=5000
    )
    tweezer_shift_px: tuple[float, float] = setting(
        (0.0, 0.0), "Chromatic shift: how far from where it really is the camera shows a moving tweezer."
    )
    tweezer_magnification: float = setting(
        1.0, "Likewise, the scale of the moving tweezers' picture against the atoms'.", ge=0.5, le=2
    )
    psf_sigma_px: float | None = setting(
        None, "The spot's Gaussian width. Unset: 0.15 of the closest spacing.", example=1.2, ge=0.1, le=20
    )
    rotation_deg: float = setting(0.0, "How far the array is turned in the frame.", ge=-30, le=30)
    drift_px_per_min: tuple[float, float] = setting(
        (0.0, 0.0), "How fast the picture drifts along its rows' and its columns' index, in the lab's time."
    )
    loading_probability: float | None = setting(
        None, "The real chance that a trap loads. Unset: as [traps] says.", example=0.45, ge=0, le=1
    )
    array_rotation_deg: float | None = setting(
        None,
        "How far the array is really turned against the AOD. Unset: as traps.rotation_deg says.",
        example=1.0,
        ge=-45,
        le=45,
    )
    bad_traps: tuple[Site, ...] = setting(
        (),
        "Traps that load and hold atoms badly, each as [row, column] or by number.",
        example=[[4, 7], [15, 15]],
    )
    bad_trap_loading: float = setting(0.3, "A bad trap's loading, as a share of a good one's.", ge=0, le=1)
    bad_trap_loss: float = setting(0.2, "The chance that an image empties a bad trap.", ge=0, le=1)
    fatal_t1_us: float = setting(
        6.0,
        "With no [atoms]: a ramp this short loses every atom; loss sets in at about twice this.",
        ge=0,
        le=10_000,
    )
    fatal_t2_us: float = setting(7.0, "As fatal_t1_us, for one site of travel.", ge=0, le=10_000)
    beat_mhz: float = setting(
        0.47,
        "In an AOD-made chain, tones that rest closer together than this heat their atoms out. Endres et al. "
        "saw strong heating near 0.45 MHz.",
        ge=0,
        le=100,
    )
    swap_axes: bool | None = setting(
        None,
        "The row tones really steer the columns, and the column tones the rows. Unset: as [aod] says.",
        example=True,
    )
    losses: TrueLosses = TrueLosses()
    rows: TrueAodAxis = TrueAodAxis()
    columns: TrueAodAxis = TrueAodAxis()
    second: TrueAod = TrueAod()
    third: TrueAod = TrueAod()
    fourth: TrueAod = TrueAod()
    second_species: TrueSecondSpecies = TrueSecondSpecies()

    def select_aod(self, index: int) -> "Simulation":
        """Return these settings for a lab with only the AOD of the zero-based index `index`."""
        if index:
            aod_values = dict((self.second, self.third, self.fourth)[index - 1])
        else:
            aod_values = {}
        overrides = {key: value for key, value in aod_values.items() if value is not None}
        return self.model_copy(update=overrides | dict.fromkeys(("second", "third", "fourth"), TrueAod()))

    def select_species(self, species: int) -> "Simulation":
        """Return these settings for a lab with only `species`, 1 or 2."""
        second_species = self.second_species
        changes = {}
        if species == 2:
            photons = self.photons if second_species.photons is None else second_species.photons
            changes = {
                "photons": photons,
                "loading_probability": second_species.loading_probability,
                "losses": second_species.losses,
            }
        return self.model_copy(update=changes | {"second_species": TrueSecondSpecies()})
