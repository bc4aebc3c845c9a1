"""The constants that several parts of auto share. Every other stands at the top of its module.

Lengths are in scales. Change a number only for a gain that the benchmark shows on paired seeds.
"""

CLEARLY = 3.0  # standard deviations; fewer act on luck, and more act late
FINAL_MARGIN = 1.8  # standard errors by which the answer keeps a limit; more is safer and dearer
PROVING_MARGIN = 1.7  # the same where the emulator sets it, so that the verdict can be a sure one
ROUNDING = 1e-7  # relative; a smaller difference between results is in their last digits
OPENING_RUNS = 5  # more would show the noise better, and are wasted if there is none
MOST_FIRST_REPEATS = 3  # that measure the noise at the start, for the same reason
ENOUGH_REPEATS = 4  # near the best run, after which the noise there is taken as known
LATEST_CHECKS = 6  # noise checks that are pooled; more are surer, and sooner out of date
SHRINKING = 0.7  # of a radius or a width, after trouble; less loses valleys, and more is slow

SCALE_FROM_ZERO = 0.5  # the guess for a parameter without bounds that starts at 0
NO_BOUND = 1e5  # a bound this far off only means "none"
WHOLE_RANGE = 4.0  # since a scale is by default a quarter of the range
SCALE_GROWTH = (
    0.5  # of the distance travelled, to which probes may widen if the scale was too small
)
ACTIVE_WITHIN = 0.01  # radii from a constraint, within which it is taken to be active
RANK_TOLERANCE = 1e-7  # of the largest singular value, below which one is taken for 0
SPARE_NEIGHBOURS = 8  # the nearest runs, which say whether a point is safe from failures
# A budget. With more, averaging by opposite probes handles noisy limits and categories best.
LONG_BUDGET = 300

# Sizes, which trade quality for time and memory.
MOST_MODELLED = 1000  # parameters, where only a model will do
MOST_MODELLED_FOR_NUMBER = 128  # parameters, where the descent would do too
MOST_SHAPED = 40  # parameters of a full Hessian from a model
MOST_NEIGHBOURS = 300  # points on the lattice that are compared at once
MOST_SPANNING = 800  # runs whose span is searched
MOST_DIFFERENCED = 64  # parameters of a Jacobian by differences, whose runs are one block
