"""Errors, units, limits, threads and array helpers, which every layer may use."""
