"""xarray ensembles and observations, as the plain arrays that the analysis works on."""

from fastenkf.labelled.container import LabelledContainer

__all__ = ["LabelledContainer"]
