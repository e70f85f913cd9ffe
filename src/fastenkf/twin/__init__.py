"""Twin experiments: a filter tracks a simulated truth through simulated observations."""

from fastenkf.twin.own_states import ExtendedPiEnKF
from fastenkf.twin.runner import run, sweep
from fastenkf.twin.setup import Network, Setup

__all__ = ["ExtendedPiEnKF", "Network", "Setup", "run", "sweep"]
