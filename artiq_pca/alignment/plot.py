"""Plot an alignment result. Requires matplotlib."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from artiq_pca.alignment.comb_equalisation import CombEqualisation
from artiq_pca.alignment.frequency_map import FrequencyMap
from artiq_pca.alignment.methods import BOTH
from artiq_pca.alignment.result import Alignment
from artiq_pca.lab.schema import AXIS_NAMES

OLD_COLOUR = "#d95f02"
NEW_COLOUR = "#1f77b4"
LIGHT_COLOUR = "#777777"


def draw_alignment(result: Alignment | CombEqualisation) -> Figure:
    """Plot, for rows and for columns, the error of the old frequencies and the light before and after."""
    if isinstance(result, CombEqualisation):
        return _draw_comb(result)
    figure = Figure(figsize=(9, 5.5 if result.spot_measurements else 3.2), layout="constrained")
    panels = figure.subplots(1 + bool(result.spot_measurements), 2, sharex="col", squeeze=False)
    for axis, name in enumerate(AXIS_NAMES):
        lines = np.arange(len(result.frequency_map.mhz[axis]))
        top = panels[0, axis]
        if not result.swapped:
            top.plot(
                lines,
                result.compute_offsets_sites(FrequencyMap.from_lab(result.old_lab), axis),
                ".-",
                color=OLD_COLOUR,
                label="before",
            )
        if result.method == BOTH:
            top.plot(
                lines,
                result.compute_offsets_sites(result.by_light, axis),
                ".-",
                color=LIGHT_COLOUR,
                label="by light alone",
            )
        top.axhline(0, color=NEW_COLOUR, label="after")
        axis_errors = []
        if result.swapped:
            axis_errors.append("swapped")
        if result.is_mirrored(axis):
            axis_errors.append("mirrored")
        top.set(title=", ".join([name.capitalize(), *axis_errors]), ylabel="aim, against the result (sites)")
        if result.spot_measurements:
            for measurement, colour, label in (
                (result.spot_measurements[0], OLD_COLOUR, "before"),
                (result.spot_measurements[-1], NEW_COLOUR, "after"),
            ):
                panels[1, axis].plot(lines, measurement.raw_light[axis], ".-", color=colour, label=label)
            panels[1, axis].set_ylabel("light, over its mean")
        panels[-1, axis].set_xlabel(name[:-1])
        panels[-1, axis].xaxis.set_major_locator(MaxNLocator(integer=True))
    for panel in panels.flat:
        panel.grid(alpha=0.25)
    for panel in panels[:, 0]:
        panel.legend()
    before = result.before.arrival_fraction
    after = result.after.arrival_fraction
    figure.suptitle(f"Atoms that arrive one site on: {before:.1%} before, {after:.1%} after")
    return figure


def _draw_comb(result: CombEqualisation) -> Figure:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    panel = figure.subplots()
    for measured, colour, label in (
        (result.passes[0], OLD_COLOUR, "before"),
        (result.passes[-1], NEW_COLOUR, "after"),
    ):
        spread = f"{label}: spread {measured.light.std():.1%}"
        panel.plot(result.mhz, measured.light, ".-", color=colour, label=spread)
    panel.set(title="The comb's traps", xlabel="frequency (MHz)", ylabel="light, over its mean")
    panel.grid(alpha=0.25)
    panel.legend()
    return figure
