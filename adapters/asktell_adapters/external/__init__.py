"""Running a simulation program as a function."""
