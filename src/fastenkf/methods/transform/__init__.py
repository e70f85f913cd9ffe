"""What the transform filters share: each adds to the members a combination of their deviations.

`observation_space.prepare` sees the members' predictions, and makes every random draw. From that
space `updates` makes a global or a local update, which applies to any block of the state.
"""
