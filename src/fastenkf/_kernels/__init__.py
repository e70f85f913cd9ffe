"""Thin Cython over csrc: memoryviews in, GIL released, status out. Callers check shapes."""
