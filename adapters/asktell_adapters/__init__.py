"""The outside world: external programs, the command line, reports and other frameworks."""

from asktell_adapters.external.program import Program, SimulatorError
from asktell_adapters.reporting import report

__all__ = ["Program", "SimulatorError", "report"]
