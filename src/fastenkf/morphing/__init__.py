"""Registration, warps and the morphing transform of 2-D images.

A map I+T is given by its displacement T, of shape `(2, ny, nx)`, in pixels, y first.
"""

from fastenkf.morphing.api import (
    between,
    compose,
    inverse_transform,
    invert,
    random_ensemble,
    register,
    transform,
    unfold,
    warp,
)

__all__ = [
    "between",
    "compose",
    "inverse_transform",
    "invert",
    "random_ensemble",
    "register",
    "transform",
    "unfold",
    "warp",
]
