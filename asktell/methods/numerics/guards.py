"""Sizes that keep floating-point arithmetic finite and meaningful."""

TINY = 1e-300  # added to a divisor that may be 0
HUGE = 1e50  # values are clipped to this, so that the square of a square stays finite
FLOAT_RESOLUTION = 1e-13  # the least relative change of a float that is worth a run
