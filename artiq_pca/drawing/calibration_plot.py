"""Plot the diagnostics of a calibration in one figure."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure

from artiq_pca.array_types import Floats, Frame
from artiq_pca.imaging.calibration.filter_weights import compute_nearest_spacing
from artiq_pca.imaging.calibration.record import Calibration, describe_sites

PNG_SIGNATURE_TEXT = "artiq-pca calibration picture"
MAX_FRAMES = 500
MAX_LABELS = 150
LIVE_COLOUR = "#2ec4f0"
DEAD_COLOUR = "#ff4d4d"
FIRST_SITE_COLOUR = "#ffd21f"


def is_calibration_plot(path: Path) -> bool:
    """Return whether `draw_calibration` wrote `path`, which may then be overwritten."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return PNG_SIGNATURE_TEXT.encode() in file.read(512)


def draw_calibration(calibration: Calibration, frames: Frame, path: Path) -> None:
    """Write a PNG: the sites on the mean frame, the signal histogram, each site's signal, and the PSF."""
    frames = frames[:MAX_FRAMES]
    figure = Figure(figsize=(12, 7), layout="constrained")
    panels = figure.subplot_mosaic("aabb;aacd")
    _draw_sites(panels["a"], calibration, frames.mean(axis=0, dtype=float))
    _draw_histogram(panels["b"], calibration, calibration.filter.apply(frames))

    _draw_brightness(panels["c"], calibration)
    half_width_px = len(calibration.psf) / 2
    panels["d"].imshow(
        calibration.psf, cmap="magma", extent=(-half_width_px, half_width_px, half_width_px, -half_width_px)
    )
    panels["d"].set(title="PSF, sigma {:.2f} x {:.2f} px".format(*calibration.psf_sigma_px), xlabel="pixels")
    figure.savefig(path, format="png", dpi=100, metadata={"Software": PNG_SIGNATURE_TEXT})


def _draw_sites(axes: Axes, calibration: Calibration, mean: Floats) -> None:
    sites = calibration.sites
    width = max(calibration.psf_sigma_px)
    spacing = min(compute_nearest_spacing(sites), 12 * width)
    top, left = np.maximum(sites.min(axis=0) - 2.5 * spacing, 0).astype(int)
    bottom, right = np.minimum(sites.max(axis=0) + 2.5 * spacing + 1, mean.shape).astype(int)
    region = mean[top:bottom, left:right]
    max_level = np.nanquantile(mean[tuple(np.rint(sites).astype(int).T)], 0.9)
    axes.imshow(
        region,
        cmap="gray",
        vmin=float(min(np.nanquantile(region, 0.02), max_level)),
        vmax=max_level,
        extent=(left - 0.5, right - 0.5, bottom - 0.5, top - 0.5),
    )
    size = min(0.9 * spacing, 6 * width)
    rings = EllipseCollection(
        size,
        size,
        0,
        units="xy",
        offsets=sites[:, ::-1],
        offset_transform=axes.transData,
        facecolors="none",
        edgecolors=np.where(calibration.loading > 0, LIVE_COLOUR, DEAD_COLOUR).tolist(),
        linewidths=0.9 if len(sites) < 1500 else 0.3,
    )
    axes.add_collection(rings, autolim=False)
    if len(calibration.array_shape) == 2:
        first_row = sites[calibration.indices[:, 0] == calibration.indices[0, 0]]
        legend = "and first row"
    else:
        first_row = sites[:1]
        legend = "and trap numbers"
        step = 1 + len(sites) // MAX_LABELS
        for trap_index, (row, column) in zip(
            calibration.get_trap_indices()[::step], sites[::step], strict=True
        ):
            axes.text(
                column + 0.35 * size, row - 0.35 * size, str(trap_index), color=FIRST_SITE_COLOUR, fontsize=7
            )
    axes.plot(
        *first_row.T[::-1], color=FIRST_SITE_COLOUR, linewidth=0.8, marker="s", markevery=[0], markersize=4
    )
    axes.set(
        title=f"Sites on the mean frame: {describe_sites(calibration)}\n"
        f"yellow: first site {legend}; red: never full",
        xlabel="pixel column",
        ylabel="pixel row",
    )


def _draw_brightness(axes: Axes, calibration: Calibration) -> None:
    sites = calibration.sites
    live = calibration.loading > 0
    if len(sites) > 1:
        size = compute_nearest_spacing(sites)
    else:
        size = 4 * max(calibration.psf_sigma_px)
    discs = EllipseCollection(
        size, size, 0, units="xy", offsets=sites[live, ::-1], offset_transform=axes.transData, cmap="RdBu_r"
    )
    discs.set(array=calibration.brightness[live] / np.median(calibration.brightness), clim=(0.5, 1.5))
    axes.add_collection(discs, autolim=False)
    (top, left) = sites.min(axis=0) - size
    (bottom, right) = sites.max(axis=0) + size
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal", facecolor="0.6")
    axes.set(title="Each site's signal / median", xlabel="pixel column", ylabel="pixel row")
    axes.figure.colorbar(discs, ax=axes)


def _draw_histogram(axes: Axes, calibration: Calibration, signals: Floats) -> None:
    axes.set(ylabel="readings")
    if calibration.thresholds is None:
        axes.hist(calibration.brightness, 30, color="0.4")
        axes.set(title="Light spots: thresholds are still needed", xlabel="counts in a spot")
        return
    scaled = signals / calibration.brightness
    axes.hist(scaled[np.isfinite(scaled)].clip(-0.6, 2.2), 100, log=True, color="0.4")
    thresholds = calibration.thresholds / calibration.brightness
    axes.axvspan(thresholds.min(), thresholds.max(), color=DEAD_COLOUR, alpha=0.2, label="all thresholds")
    axes.axvline(float(np.median(thresholds)), color=DEAD_COLOUR, label="median threshold")
    axes.legend(loc="upper right")
    axes.set(title=f"All sites in {len(signals)} frames", xlabel="signal / the site's signal for one atom")
