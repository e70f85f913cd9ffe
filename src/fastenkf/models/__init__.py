"""Compiled toy models, which step a whole ensemble at once."""

from fastenkf.models.base import InstabilityError
from fastenkf.models.burgers import Burgers
from fastenkf.models.lorenz96 import Lorenz96
from fastenkf.models.shallow_water import ShallowWater

__all__ = ["Burgers", "InstabilityError", "Lorenz96", "ShallowWater"]
