"""xarray ensembles and observations, as the plain arrays that the analysis works on.

`container` is the way in and out. It finds each variable's `layout` and the `planes` of their grids
from the `roles` of the `coordinates`. `alignment` puts images in that order, by `matching` their
coordinates, and `operators` does the same for matrices and predictions. `vertical` finds recipes
for levels, of which `terms` makes formulas, and `masking` leaves out what is `not_data`.
"""
