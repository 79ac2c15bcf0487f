"""Two real boxes and a real hub watch a simulated wall."""

from edge.demo.run import run_demo
from edge.demo.site import Plan

__all__ = ["Plan", "run_demo"]
