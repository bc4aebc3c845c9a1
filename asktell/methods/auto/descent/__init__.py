"""Simultaneous perturbation that sets its own widths and steps, for noise and many parameters."""
