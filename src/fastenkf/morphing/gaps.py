"""Gaps in images: filled before a warp, since a spline needs every pixel."""

import numpy as np
from scipy import ndimage

from fastenkf._support.arrays import Array


class Gaps:
    """The missing pixels `(images, ny, nx)` of a stack, each with its nearest known pixel."""

    def __init__(self, missing: Array) -> None:
        sources: dict[bytes, Array] = {}
        self._fills = []
        for index, mask in enumerate(missing):
            if mask.any():
                key = np.packbits(mask).tobytes()
                if key not in sources:
                    sources[key] = _nearest_known(mask)
                self._fills.append((index, mask, sources[key]))

    def fill(self, images: Array) -> Array:
        """A copy of the stack with its gaps filled; the stack itself if it has none."""
        filled = images.copy() if self._fills else images
        for index, mask, source in self._fills:
            filled[index][mask] = images[index].take(source) if len(source) else 0
        return filled


def _nearest_known(mask: Array) -> Array:
    """For each missing pixel, the flat index of the nearest known one; empty if there is none."""
    if mask.all():
        return np.empty(0, np.intp)
    rows, columns = ndimage.distance_transform_edt(
        mask, return_distances=False, return_indices=True
    )
    return np.ravel_multi_index((rows[mask], columns[mask]), mask.shape)
