"""The constants of auto that were chosen and not derived, with what they trade.

Lengths are in scales unless they are said to be in radii or widths. The benchmark's `--ablations`
show what the larger mechanisms are worth; change a number only for a gain on paired seeds.
"""

# Guards of the arithmetic.
TINY, HUGE = 1e-300, 1e50  # squares of squares must stay finite
FLOAT_RESOLUTION = 1e-13  # relative, with a margin

# Sizes, which trade quality for time and memory.
MOST_RUNS, USUAL_FLOATS, MOST_FLOATS = 10_000, 2**22, 2**26  # in the archive
MOST_MODELLED = 1000  # parameters, where only the model will do
MOST_MODELLED_FOR_NUMBER = 128  # where the descent would do too
MOST_MODELLED_UNDER_NOISE = 24  # with more, a noisy quadratic takes too many runs
MOST_SHAPED = 40  # parameters of a trust region that is not round
MOST_ROTATED, MOST_DIAGONAL = 32, 256  # parameters of the descent's full and diagonal Hessian
MOST_CORRECTED = 128  # parameters; beyond, the descent goes on alone, at O(p)
MOST_MIXED = {2: 20, 3: 6, 4: 4}  # parameters with mixed terms in the surface, by degree
MOST_SEPARATE_LIMITS = 12  # with a kernel each
MOST_FITTED_OUTPUTS = 256  # that choose a kernel's variances
MOST_CLASSIFIED = 300  # runs in the logistic regression
MOST_CATEGORIES, MOST_NEIGHBOURS = 20, 300  # points tried in turn
CANDIDATE_AXES, CANDIDATE_DRAWS, MOST_CANDIDATES, MOST_DESIGNED = 30, 8, 256, 64  # probes
DRAWS_A_POINT, SPARE_DRAWS = 8, 20  # in search of random points that are new

# Noise. A search that heeds it too soon is slow, and one that heeds it too late follows luck.
CLEARLY = 3.0  # standard deviations
ROUNDING = 1e-7  # relative; a smaller difference is in the last digits
NOTICEABLE_NOISE = 1e-3  # of what is at stake
MOST_LATEST_RUNS = 40  # that show what is at stake
LATEST_REPEATS = LATEST_CHECKS = 6
RECENT_HEIGHT = 20  # times its difference, by which a repeat may lie above the best run
STALE_NOISE = 0.07  # of a higher repeat's difference, which is taken to be left at the best
MANY_OUTPUTS, MARGIN_FOR_MANY, MARGIN_FOR_FEW = 4, 1.3, 2.0  # on the bound on the noise
EQUAL_WITHIN = 5e-7  # of its first excesses, for an equality on outputs

# Replication. Each repeat costs a run, and each one spared risks building on a false result.
OUTLIER_RATIO, OUTLIER_ODDS = 8.0, 3000.0  # over other repeats' differences; against chance
MOST_OUTLIERS = 0.02  # of the runs, and one more; beyond that they are noise
ROUNDED_BY_HAND = 0.01  # of the losses' range, in an added run
MOST_RUNS_OF_A_DISPUTE, MOST_FIRST_REPEATS, ENOUGH_REPEATS = 4, 3, 4
MOST_RUNS_OF_AN_INPUT = 2  # by a search without noise, and one more once a run has gone bad
PATIENCE = 3  # blocks before noise is measured again, times the square of the repeats so far
STANDING_OUT = 3.0  # the best run's lead, over the spread of those behind it
RUNS_TO_CATCH_UP = 2  # with the best run; more with each repeat, unless it stands out
BAD_RUNS_GROWTH = 3  # from one repeat of a bad run to the next
CONFIRMATIONS_AFTER_TROUBLE = 3

# Hidden constraints. A wall too near wastes runs on failures, and one too far loses the optimum.
PENALTY_JUMP, PENALTY_FLATNESS = 60, 0.2  # times all the rises below; the spread of its own values
WALL_WITHIN = 6.0  # radii
WALL_DESIGNS = (12, 5, 2)  # runs that it divides, in multiples of a linear model's
WALL_MARGIN = 0.3  # of the way from halfway back to the good runs
RISKS, WORTH_RISKING = (2e-4, 0.025), 0.05  # of a bad run; its mean cost as a share of the gain
RISK_STEEPNESS = 20.0  # the prior's standard deviation, in log odds a scale
RISK_EVIDENCE = 1.5  # log likelihood for each unknown, that the risk depends on the place
SAFEST_SHARE = 0.2  # of the good runs, which are on the safe side whatever the risk
BAD_IN_A_ROW, RADIUS_AFTER_RETREAT = 6, 0.2
MOST_FAILING = 0.6  # of the latest probes, before they narrow
SPARE_NEIGHBOURS = 8  # runs that speak for a point

# Screening. Each probe costs a run, and a scale that is wrong by decades costs many.
OPENING_RUNS, MOST_TRIES = 5, 4
SCREENING_FOR_MODEL, SCREENING_FOR_DESCENT = 0.6, 0.1  # of the budget, at most
SCALE_FROM_ZERO = 0.5  # of a parameter without bounds that starts at 0
NO_BOUND = 1e5  # a bound this far off only means "none"
ROOMY = 40  # the range within which a scale may grow
MINUTE = 5e-3  # a probe this short is suspect even if its effect is usual
USUAL_EFFECT = 0.75  # the quantile of the other parameters' effects
FAINT, AIMED_EFFECT, STRONG, GLARING = 1e-4, 0.03, 10, 1e3  # of the usual effect
EFFECT_ABOVE_NOISE, CLEAR_EFFECT = 5.6, 8.5  # standard deviations
NOISE_AMONG_LIMITS = 0.07  # of the largest effect
WIDENING_FROM_NONE, MOST_WIDENING, NARROWING = 30, 100, 8  # factors of a probe's length
LEVELLED_OFF = 0.5  # of an effect, if a narrower probe still has it

# The choice of phase. The model is quicker while it sees its gains; the descent averages better.
RUNS_TO_MODEL, RUNS_TO_MODEL_NOISE = 1.5, 6  # of the budget, for each parameter
BUDGET_FOR_DESCENT = 500  # under noise; with more, beginning with the model gains nothing
HANDOVER_STALLS = 4
SLIGHT_NOISE, FIRST_EFFECTS = 0.02, 0.8  # of this quantile of the first probes' effects
CYCLES_FOR_DESCENT, CYCLES_FOR_SLIGHT_NOISE = 8, 25  # runs left, for each parameter
ROUGH, RUNS_FOR_ROUGH_GROUND = 0.65, 12  # a spell of descent costs a smooth problem much
ROUGH_FROM, ROUGH_SPELL = 0.25, 0.4  # shares: of the budget before it, and of the rest
RESTART_CYCLES, RESTART_SPELL, SPELLS_LEFT = 10, 1 / 3, 1.5
RESTART_REACHES = (0.5, 1.0, 2.5)
RADIUS_AFTER_DESCENT = 0.3
FEWEST_FOR_SPARSE = 12  # parameters
SPARSE_WITHOUT_NOISE, SPARSE_UNDER_NOISE = 0.6, 0.17  # parameters for each run, at least
FEWEST_SEEDS, FEWEST_SEEDS_WITH_LIMITS = 12, 20  # so that the luck of each seed averages out

# Exploration. It is wasted on heavy noise, and is the only way off a plateau.
BUDGET_TO_EXPLORE, EXPLORATION_SHARE = 150, 0.3
PLATEAU_PROBES, PLATEAU_WITHIN = 8, 40  # runs: on an exact flat, and at most of the descent's
PLATEAU_RELIEF, PLAIN_RELIEF = 5.0, 28.0  # standard deviations; the second needs no more checks
FAR_RELIEF = 2.0  # times the near runs' spread, at which far runs show that it was no plateau
FAR_POINTS, FIRST_FAR_REACH, RUNS_A_DOUBLING, MOST_DOUBLINGS = 8, 4, 16, 10

# The Gaussian process. More points average more noise, and reach where the model fits less well.
FIRST_VARIANCES = (1, 0.05, 0.2, 0.2, 0.002, 0.1, 1, 0.03, 1, 0.1, 0.03, 1e-3, 1e-4)  # by part
FIRST_NUGGET = 1e-9  # the noise part without noise
# The centre is where the gradient seemed to be 0, so the slope must never be shrunk away.
SLOPE_FLOORS, LIMIT_SLOPE_FLOOR = (0.01, 0.05), 0.1  # of the curvature's variance and the noise's
COUPLING_FLOOR = 0.3  # of a round bowl's variance, which must not hide a valley's direction
MATERN_RANGE = 10  # radii
USUAL_STEEPNESS = 0.3  # the quantile that heights are measured by
REVIVAL, MOST_VARIANCE_CHANGE = 0.02, 10  # of an observation, to revive a part; in one update
RUNS_A_QUADRATIC_TERM, RUNS_A_JACOBIAN_COLUMN, POINTS_A_PARAMETER = 1.3, 6, 2.5
POINTS_WITHOUT_NOISE, POINTS_UNDER_NOISE = (30, 250), (120, 400)
LUCKY_SHARE_FOR_NUMBER, LUCKY_SHARE_FOR_SQUARES = 0.25, 0.1  # of the runs, taken to be at the best
INFLATED_NOISE = 1.5  # fitted over measured, from which the rest is taken for misfit
HESSIAN_ROUNDS = 20  # of the variances; a soft direction's curvature is the last to come right
FINAL_ROUNDS, LEAST_FINAL_RADIUS, HUDDLE = 8, 0.03, 2e-3  # for a model from scratch

# The trust region. Shrinking fast converges sooner, and shrinking slowly loses fewer valleys.
FIRST_RADIUS, LEAST_RADIUS = 0.5, 1e-9
FINEST_RADIUS = 1 / 8  # of the least change that can be seen
INTEGER_WIDTH, LATTICE_REACH, SPARE_SWAPS = 1.5, 1.3, 20  # so that two integers can move at once
DISASTROUS_RATIO, POOR_RATIO, GOOD_RATIO, PERFECT_RATIO_WITHIN = -100, 0.1, 0.7, 0.02
TRAVELLING_STEP, FULL_STEP, LONGER_STEP, NEAR_RADII = 0.65, 0.9, 1.5, 3.0  # radii
LEAP, GROWTH, SLOW_SHRINKING, MILD_SHRINKING, SHRINKING = 4.0, 2.0, 0.95, 0.8, 0.7
SHRINKING_AT_A_STALL, CONVERGED_STALLS = 0.3, 3
LEAST_FACTORS, MOST_DESIGNS = (0.5, 0.6, 0.4), 3  # after a good, a fair and a poor step
POISED_WITHIN = 4.0  # radii that should hold a linear model's runs
WHOLLY_ROUGH, ROUGHNESS_MEMORY = 0.02, 4  # the unexplained share; runs beyond one a parameter
EDGE_ROUGHNESS, EDGE_RADIUS = 0.9, 1e-3  # so rough and so narrow, more shrinking will not help
STEP_REACHES, RUNS_A_FURTHER_STEP, STEPS_APART = (2.2, 0.4, 5.0), 3, 0.05  # for more workers
NEWTON_ITERATIONS, NEWTON_TOLERANCE, BACKTRACKING = 3, 0.01, (1, 0.5, 0.2)
WORTH_BEYOND_WALL = 0.1  # of a probe's worth
SHAPING, MOST_SHAPING, MOST_STRETCH = 0.1, 0.25, 1e4
SLOPE_AS_CURVATURE, MOST_LOG_CURVATURE = 0.3, 4

# The trust region under noise. Wide runs average noise away, and narrow ones have less bias.
WORTH_A_RUN = 0.15  # of the noise; a step that promises less is a stall, and is taken without a run
PROBE_HANDICAP = 0.5  # of the noise, for a probe to become the centre
REFUTED = 4.0  # times the noise; a step that comes out so much worse shrinks the region
MISFIT_AIM, MISFIT_AIM_FOR_MEANS, WIDTH_ADAPTATION = 0.5, 0.1, 0.8
MOST_SPOILT = 0.3  # of a block
RADIUS_AFTER_BLOWUP = 0.1  # the least that blow-ups shrink it to
LONG_SEARCH, MANY_WORKERS = 1000, 16  # a budget and a count, from which runs go in pairs
LONG_AND_COARSE = 300  # that budget under limits or categories; the descent may then keep them
ROUNDS_OF_PAIRS = 40  # blocks in the budget
FEWEST_IN_PAIRS = 4  # runs of a block
RUNS_A_SEED_OF_PAIRS = 520  # of the budget, for each seed that a pair is run on
REACH_AMONG_PAIRS = 0.7  # radii, of a step
# A probability levels off at 0 and 1, which a wide quadratic would take for a gentle slope.
WIDEST_PAIRS, NARROWEST_PAIRS = (0.25, 0.1), 0.3  # at the budget's start and end; a share of that

# Limits on outputs. A wide margin is safe and dear.
FINAL_CAUTION = 1.8  # standard errors
LIMIT_PENALTY = 30.0  # a radius beyond a limit costs as much as this many radii of descent
LEAST_SPAN = 0.1  # of an excess's amplitude
AT_A_LIMIT = 0.3  # of the latest runs, which break it
DEPTH_FACTOR = 1.1  # the nearer to 1, the more an excess is warped
LEAST_DEPTH_SHARE = 0.2  # a quantile of the excesses' sizes
BLOWN_UP = 1.8  # depths
REACHES_AFTER_DESCENT = (0.07, 0.3, 1.0)  # radii of the last step to the margin
SMALL_STEP = 0.01  # within which a limit binds
PRICING_REACH = 1.0  # radii from the answer to the limits themselves
PRICE_DOUBT = 2.2  # times the delta method's error, which leaves out where a noisy limit lies
ACTIVE_WITHIN = 0.01  # radii
DEPENDENT_WITHIN = 0.03  # of gradients of length 1

# Whole numbers under limits. Early challengers hinder the search, and late ones prove little.
SETTLING_RUNS = 80  # the last so many
SETTLING_SHARES = (0.2, 0.6)  # but within these of the budget
SETTLING_REACH = 2.0  # radii, for the reals
FINALISTS = 4  # plans whose reals are set again
CHALLENGERS_A_SEED = 2
RUNS_TO_SPEAK = 10  # at one plan, for their mean to outrank the model
SPARE_CAUTIONS = (4, 3.25, 2.5)  # standard errors
SPARE_MARGIN_COST = 0.3  # of a whole step

# Fits to data.
RANK_TOLERANCE, FAINT_VALUE = 1e-7, 1e-2  # of the largest singular value; the second under noise
FAINT_PART = 1e-4
WHOLE_RANGE, WAY_BACK = 4.0, 0.6  # scales; radii that a step may spend on the way back

# Differences at a fit's answer. Long steps rise above the outputs' grain, and meet their curvature.
MOST_DIFFERENCED = 64  # parameters, since all their runs are one block
DIFFERENCES_SHARE = 0.4  # of the budget, at most, while the search could use the runs
NEARLY_THERE = 0.3  # variances of a residual, that a step would still take off the misfit
DIFFERENCE_STEPS = (1e-5, 1.5)
OVER_GRAIN = (5.0, 20.0)  # a step's effect, at least and at most
STRAIGHT_WITHIN = 0.1  # the longest step that buys more than the least
ROOM_FOR_BOTH_SIDES = 0.2  # of a step
KINKED = 0.4  # of the differences, that a plane leaves unexplained
SAME_SLOPES = 2e-3  # the distance within which they hold, if the steps were shorter

# Jumps. A spell under a robust loss is wasted on a fit that is only slow, or near its end.
JUMPY = 0.2  # the roughness from which a fit is taken to have jumps
JUMPS_MATTER = 0.003  # their squares, as a share of the misfit
WARINESS = 3.0  # times as much after each spell
SMALL_RESIDUALS = 0.1  # a quantile of their sizes
LARGE_OVER_SMALL = 16.0  # their root mean square over that, which is 8 if they are normal
STUCK = 0.9  # of the misfit, that is left after
STUCK_DESIGNS = 1.5  # times the runs of a linear model
DESIGNS_FOR_UNITS = 10
TEMPERED_UNIT = 2.0  # times a residual's scatter
TEMPERED_RADIUS, RADIUS_AFTER_TEMPERING = 1.0, 0.05
LAST_SPELL_FROM, TEMPERED_UNTIL = 0.75, 0.88  # of the budget

# More parameters than runs. Probes show more directions, and steps follow more of the curvature.
PERTURBATION_WIDTHS = (0.8, 0.05)  # the most and the least, in each parameter
WIDTH_BEYOND_BALANCE = 1.5  # since a model takes up some of the curvature
PERTURBATIONS_A_BLOCK = 8
FITS_AT = (0.45, 0.65, 0.82, 1.0)  # shares of the budget
MOST_RUNS_TO_A_FIT = 240
FEWEST_SEEDS_FOR_A_FIT = 12
LEFT_BY_A_SEED = 0.8  # of the noise, at most, for probes to share seeds
FAR_PERTURBATION = 2.0  # times the usual length
ROWS_A_HELD_ROW = 8  # in the test of sparsity
MOST_TESTED = 100  # outputs, in that test
MOST_SPANNING = 400  # runs
FIRST_SPANNED_WIDTH = 0.1  # of the first step, in each parameter
SPARSE_REACH, SPARSE_RIDGE, SPARSE_PULL = 2.0, 1e-4, 0.3
FEWEST_SPARSE_RUNS = 8
MOST_TERMS, TERM_DISCOUNT, LEAST_TERM_GAIN, PURSUIT_SLACK = 40, 3, 4, 8  # the last three in chi²

# The descent's probes. Wide ones drown the noise, and narrow ones have less bias.
PAIRS_A_SEED, PAIRS_A_CHECK = 4, 16  # the second is between noise checks
CHECK_OFFSET, SECOND_CYCLE = 1e-4, 0.7  # of a probe's width
UNEVEN_ENTRIES = 0.45  # a random sign is 1 plus or minus this
SCALE_GROWTH, REACH_OF_RANGE, LEAST_ROOM_LEFT = 0.5, 0.4, 0.02
TAPER, TAPER_ON_BOUND = 0.5, 0.75  # of the reach, over the budget
WIDTH_OF_ROOM, WIDTH_ON_ONLY_BOUND, CENTRE_MARGIN = 0.8, 0.4, 1.3
PROBE_TO_BOUND, STEP_TO_BOUND, ARRIVAL = 0.7, 0.6, 0.05  # of the way there; widths that are left
FINEST_WIDTH, INTEGER_PROBE, LEAST_BEND = 1e-7, 0.6, 1e-12
BEND_OVER_NOISE, BEND_CHANGES = 4.0, (0.3, 1.3)  # at the start, for one parameter; in a step
LEAST_NOISE, LEAST_LATE_NOISE = 0.16, 1 / 12  # of a slope
BOUND_NARROWING, PRESSURES = 0.7, (1.2, -0.3)  # a cycle; standard errors, first and last
MOST_RATED_PAIRS = 8  # of a step, that count towards those rates
FIRST_REACH = 3.0  # radii of the region that it takes over from; far more may meet steep walls
REACH_RATES, LEAST_REACH_FACTOR = (0.07, -0.22, 0.2), 0.05  # a pair: any, broken, its centre lost

# The descent's steps. Long ones travel, and short ones settle.
PACE, PACE_DECAY = 1.6, 0.8  # the gain's factor; its power of the share of the budget that is left
LONGEST_STEP, LEAST_NOISE_FOR_STEPS = 2.0, 1e-3  # in widths for a cycle; of a slope
LATEST_SLOPES, LATEST_CENTRES = (8, 16), 6
DRIFT_CYCLES, STEP_ADAPTATION, RETURN_TO_ONE, STEP_FACTORS = 6, 0.55, 0.1, (0.75, 4.0)
AVERAGING = 5  # iterate k has a weight of about k to this power
UNDOING_MARGIN, AFTER_UNDOING = 20, 0.3  # standard deviations; of the reach
BENDS_KEPT, REFIT_AFTER, ALWAYS_REFIT_BELOW = (72, 200), 12, 48  # pairs
BEND_GROWTH, OUTLYING_BEND, FIRST_SHARE_BESIDE_MEAN = 4, 8, 0.1

# The descent's prices. Quick ones keep a limit sooner, and slow ones shake the iterate less.
PAIRS_FOR_PRICES = 12  # over which slopes and scatter are averaged
AVERAGED_SHARE = 0.3  # of the steps, which the answer in effect averages
SLOPES_A_SPAN = 2.0
PRESSURE_RANGE = (-12.0, 3.0)  # spans
PRESSURE_RATE = 0.5  # the weight of the latest step
PRICE_DAMPING = 0.75  # a span of pressure raises the logarithm of a price by this at once
PRICE_ADAPTATION = 0.04  # and by this for good
LOG_PRICE_FACTORS = (-3.0, 1.2)
LEAST_PRICE_FACTOR = 0.01
PRICED_PACE = 0.7  # jitter raises a convex excess, then its price, and so the jitter
LEAST_STEEPNESS = 0.05  # of the excess
RIVAL_DOUBT = 2.0  # standard errors, within which another category may be better

# The descent's correction. A bold one removes more bias, and can lead into the wrong valley.
RUNS_TO_CORRECT, LATEST_FITTED, FARTHEST_FITTED = 5, 36, 1e4  # a parameter; runs; widths
CORRECTION_GROWTH, CORRECTION_GROWTH_WHILE_MOVING, LONG_CORRECTION = 1.3, 1.04, 1.5
CORRECTION_DOUBT, ERROR_FLOOR = (4.2, 0.6), 0.2  # standard errors by the root of p, first and last
WIDTH_IF_COUPLED, WIDTH_IF_UNCOUPLED, WIDTH_FACTORS, WIDTH_FACTOR_CHANGE = 1.3, 0.7, (0.03, 40.0), 3
SETTLING_SHARE, DETAIL_OVER_NOISE, PLAINLY_QUADRATIC = 0.3, 5.0, 0.01
SURFACE_ROUNDS, SURFACE_OUTLIER, TERM_REVIVAL = 6, 4.0, 0.1
FIRST_TERM_VARIANCES, FIRST_ERROR_VARIANCES = (0.03, 3.0), (0.6, 0.01)

# Workers that do not wait. A round is one run for each.
OVERDUE_ROUNDS = 1.5  # after its turn, for which a decision waits for a run
STALEST_ROUNDS = 6  # after which a step of the descent is given up
SHARE_OF_STEPS = 0.5  # of the workers; the others probe
APART_FROM_PENDING = 0.2  # of its length, for a step to be worth a run beside one that is out
DISTRUST = 2.0  # of a slope, for each width by which the iterate has moved since

# The answer, and stopping.
ALL_NOISE_WITHIN = 1.0  # standard deviations of chi-squared
WITNESSES, WITNESSED_FROM = 3, 0.7  # runs, so far of the way back to a parameter's start
SAME_END, WORTH_KEEPING = 1e-10, 0.02  # of the gain
CYCLES_BEFORE_STOPPING, FLAT_RADII = 4, 10  # the second is how far a slope is trusted
