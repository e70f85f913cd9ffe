"""What `analyze` asks of a filter."""

from abc import ABC, abstractmethod
from typing import Any, Literal, TypeAlias

from fastenkf.methods.problem import Problem, Report

GridUse: TypeAlias = Literal["none", "coordinates", "shared"]


class Method(ABC):
    """A filter: a frozen dataclass of settings, which checks them in `__post_init__`."""

    @abstractmethod
    def _update(self, problem: Problem) -> Report:
        """Write every value of every variable's `analysis`.

        That array may be the caller's ensemble, so raise any `InputError` before the first write.
        """

    @property
    def _grid_use(self) -> GridUse:
        """How to treat variables on different grids.

        "none": the method ignores the grid. "coordinates": it runs once per grid, each time with
        the same observations and draws. "shared": all variables are interpolated to one grid.
        """
        return "shared"

    @property
    def _takes_spectrum(self) -> bool:
        """Whether the method can use an observation error given per mode."""
        return False

    def _states(self) -> dict[str, Any]:
        """Settings that hold states in the caller's type; they arrive as `Problem.states`.

        "reference" is one state. Any other holds several, laid out like an ensemble.
        """
        return {}
