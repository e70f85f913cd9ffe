"""Finds the parameters whose masks are equal, and which so share a solve."""

import numpy as np

from fastenkf._support.arrays import Array


def equal_masks(bits: Array, counts: Array) -> tuple[Array, Array, Array]:
    """An order of the masks that keep anything, and the starts and sizes of its runs of equals."""
    words = bits.view(np.uint64)
    # Unequal masks with the same hash only break each other's runs.
    hashes = np.zeros(len(words), np.uint64)
    for column in words.T:
        hashes = (hashes ^ column ^ (hashes >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
    (order,) = np.nonzero(counts)
    order = order[np.argsort(hashes[order])]
    is_first = np.zeros(len(order), bool)
    is_first[:1] = True
    for column in words.T:
        ordered = column[order]
        is_first[1:] |= ordered[1:] != ordered[:-1]
    (firsts,) = np.nonzero(is_first)
    return order, firsts, np.diff(firsts, append=len(order))


def cut_runs(firsts: Array, sizes: Array, longest: int) -> tuple[Array, Array]:
    """The same runs, in pieces of at most `longest`."""
    pieces = -(-sizes // longest)
    offsets = longest * joined_ranges(np.zeros_like(pieces), pieces)
    return np.repeat(firsts, pieces) + offsets, np.minimum(
        np.repeat(sizes, pieces) - offsets, longest
    )


def joined_ranges(firsts: Array, sizes: Array) -> Array:
    """Each `arange(first, first + size)`, joined."""
    return np.repeat(firsts + sizes - np.cumsum(sizes), sizes) + np.arange(sizes.sum())
