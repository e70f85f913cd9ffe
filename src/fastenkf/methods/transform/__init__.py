"""What the transform filters share: each adds to the members a combination of their deviations.

An analysis has three steps, which can be run apart:

1. `observation_space.prepare` sees the whole ensemble, and makes every random draw.
2. `weights.global_weights` solves once, for a global filter.
3. `Weights.apply` or `local.update_locally` updates any block of the state.
"""
