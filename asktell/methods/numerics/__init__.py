"""Numerical building blocks that take arrays and give arrays, and know nothing of a search."""
