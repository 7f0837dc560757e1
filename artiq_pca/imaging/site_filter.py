"""The sparse linear filter that reduces a frame to one signal per site."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from artiq_pca.array_types import Floats, Frame, Ints, Shape

# Site-free pixels are averaged in groups and the extreme groups dropped, to reject cosmic rays.
OFFSET_GROUPS = 8
DROPPED_GROUPS = 2


@dataclass(frozen=True, eq=False)
class SiteFilter:
    """signal = sum(weights * (pixels - frame offset)) - background, scaled to an atom's total counts."""

    # [site, 2]: the top left pixel of each site's square window, which may overhang the frame.
    corners: Ints
    # [site, side, side]. Stored, not derived again, because the thresholds hold for these weights only.
    weights: NDArray[np.float16]
    # [site]: the weighted sum of the background, which may be non-uniform.
    background: Floats
    # [OFFSET_GROUPS, n] flat indices of site-free pixels (n = 0: no offset), and each group's mean level.
    offset_pixels: Ints
    offset_levels: Floats

    def build_matrix(self, frame_shape: Shape) -> csr_array:
        """Return the matrix [row, flat pixel]: a row for each site, then one for each offset group."""
        pixels, inside = compute_window_pixels(self.corners, self.weights.shape[1], frame_shape)
        used = inside & (self.weights != 0)
        counts = np.concatenate([[0], used.sum(axis=(1, 2)), list(map(len, self.offset_pixels))])
        values = np.concatenate([self.weights[used], np.ones(self.offset_pixels.size)])
        columns = np.concatenate([pixels[used], self.offset_pixels.ravel()])
        shape = (len(counts) - 1, frame_shape[0] * frame_shape[1])
        return csr_array((values, columns, np.cumsum(counts)), shape=shape)

    def apply(self, frames: Frame) -> Floats:
        """Return the signals [frame, site] of `frames` [frame, row, column], in counts.

        `Detector` does the same for one frame, faster.
        """
        matrix = self.build_matrix((frames.shape[1], frames.shape[2]))
        sums = np.array([matrix @ frame.ravel().astype(np.float64) for frame in frames])
        return self.compute_signals(sums, matrix.sum(axis=1)[:-OFFSET_GROUPS])

    def compute_signals(self, sums: Floats, weight_sums: Floats) -> Floats:
        """Return the signals [..., site] in counts, from the filter matrix's `sums` [..., row].

        `weight_sums` [site] holds the sums for a frame of ones.
        """
        changes = sums[..., -OFFSET_GROUPS:] / self.group_size - self.offset_levels
        retained_changes = np.sort(changes, axis=-1)[..., DROPPED_GROUPS:-DROPPED_GROUPS]
        offsets = retained_changes.sum(axis=-1, keepdims=True) / (OFFSET_GROUPS - 2 * DROPPED_GROUPS)
        return sums[..., :-OFFSET_GROUPS] - offsets * weight_sums - self.background

    @property
    def group_size(self) -> int:
        """The pixel count per offset group, or 1 if there are none, to avoid division by zero."""
        return max(self.offset_pixels.shape[1], 1)


def compute_window_pixels(corners: Ints, side: int, frame_shape: Shape) -> tuple[Ints, NDArray[np.bool_]]:
    """Return the flat indices [site, side, side] of square windows, and the mask of in-frame pixels.

    `corners` [site, 2] are their top left pixels. A pixel outside the frame gets the nearest one's index.
    """
    rows, columns = (corners[:, axis, None] + np.arange(side) for axis in (0, 1))
    clipped_rows = rows.clip(0, frame_shape[0] - 1)
    clipped_columns = columns.clip(0, frame_shape[1] - 1)
    inside = (rows == clipped_rows)[:, :, None] & (columns == clipped_columns)[:, None, :]
    return clipped_rows[:, :, None] * frame_shape[1] + clipped_columns[:, None, :], inside
