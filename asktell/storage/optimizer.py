"""A pickle that 0.4.0 wrote names `Optimizer` by this module."""

from asktell.optimizer import Optimizer

__all__ = ["Optimizer"]
