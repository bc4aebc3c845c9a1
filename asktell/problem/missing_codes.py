"""The numbers that loggers and programs write where they have no value."""

NINES = (
    -99,
    -99.9,
    -99.99,
    -999,
    -999.25,
    -999.9,
    -999.99,
    -9999,
    -9999.9,
    -9999.99,
    -99999,
    -999999,
)
# These have either sign. The last two are netCDF's fill value and the largest of single precision.
HUGE = (1e20, 1e30, 9.96921e36, 3.402823e38)
