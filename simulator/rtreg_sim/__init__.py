"""Simulated fMRI runs whose head motion is known exactly.

The names in `__all__` are the public interface. Every module of this package is internal.
"""

from rtreg_sim.run import SimulatedRun, simulate
from rtreg_sim.scan import Scan

__all__ = ["Scan", "SimulatedRun", "simulate"]
