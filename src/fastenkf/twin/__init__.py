"""Twin experiments: a filter tracks a simulated truth through simulated observations."""

from fastenkf.twin.extended_pi import ExtendedPi
from fastenkf.twin.runner import run, sweep
from fastenkf.twin.setup import Network, Setup

__all__ = ["ExtendedPi", "Network", "Setup", "run", "sweep"]
