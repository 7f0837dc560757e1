"""The AOD keys that a lab must set before real hardware plays RF. The defaults are for simulation."""

from artiq_pca.errors import InputError
from artiq_pca.lab.schema import Lab

LIMIT_KEYS = ("band_min_mhz", "band_max_mhz", "centre_mhz", "step_mhz", "max_power")


def find_unstated_rf_keys(lab: Lab) -> list[str]:
    """Return the dotted `LIMIT_KEYS` that `lab` leaves at their defaults, for each AOD and axis.

    A further AOD inherits the keys that are stated for the first.
    """
    unstated_keys = []
    for aod in lab.setup.aods:
        view = aod.lab
        for axis in (0, 1):
            settings = view.get_aod_axis(axis)
            satisfied = {key for key in settings.model_fields_set if getattr(settings, key) is not None}
            if settings.frequencies_mhz:
                satisfied |= {"centre_mhz", "step_mhz"}
            if aod.chain_axis == 1 - axis and len(lab.traps.get_lines_um(axis)) == 1:
                satisfied.add("step_mhz")  # this axis has one fixed tone
            unstated_keys += [
                f"{view.get_aod_table_name(axis)}.{key}" for key in LIMIT_KEYS if key not in satisfied
            ]
    return unstated_keys


def require_rf_limits(lab: Lab) -> None:
    """Raise `InputError` unless `lab` states the band, frequencies and power limit of every AOD axis."""
    unstated_keys = find_unstated_rf_keys(lab)
    if not unstated_keys:
        return
    # A key that is missing for the first AOD is listed once, since the others would inherit it.
    listed_keys = [
        key
        for key in unstated_keys
        if key.count(".") == 2 or "aod." + key.split(".", 2)[2] not in unstated_keys
    ]
    raise InputError(
        "Real hardware plays no RF until lab.toml states the AOD's band, frequencies and power limit. "
        f"Set {', '.join(listed_keys)}. Use the ratings of your own AOD and amplifier, also in place of any "
        "values from an example."
    )
