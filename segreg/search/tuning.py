"""The search's tuning numbers. A *penalty* is what the cost adds to the RSS for one piece."""

# The cost.
CUT_RARITY = 60  # Chance pays for a cut through all rows once in so many data sets.
TESTS_PER_SQUARED_LOG = 0.9  # Fits the simulated tails of the best cut, from 2 to 10,000 values.
CUTS_PER_PLACE = 1.5  # Per axis. Each piece can be cut again, and small islands are many.
FEWEST_DEGREES = 10  # Of sigma. With fewer, a penalty would rule out any cut.
ROWS_PER_COEFFICIENT = 4  # Smaller pieces extrapolate wildly, so by default they pay more.
SMALL_PIECE_PENALTY = 1.5  # In penalties: what a piece of half the ample size pays besides.
FEWEST_ROWS = 5
WEAK_ROWS = 2.5  # So many rows of 0 or 1, or rows that may be outliers, say as much as one other.
FEW_ROWS = 30  # Untidy noise can pay for a smaller piece.
SHORT_SERIES = 20  # Ample sizes. On fewer rows, the small-piece penalty could steer a cut far off.
SLACK = 5  # Cost differences under this many times their rounding error decide nothing.
RESOLUTION = 20  # In slacks: costs are sorted at this step, and no penalty is lower.

# The first noise level, from small cells.
CELL_DEGREES = 3  # A cell with fewer residual degrees of freedom says little of the noise.
MOST_CELL_DEGREES = 8  # Larger cells straddle more edges.
TRIMMED = 0.05  # The noisiest cells are those that straddle an edge.
FIRST_VARIANCE = 1 / 16  # Of one piece's. Less would drown the first, coarse grid in slivers.

# Merging's choice of `stop`.
LEAF_DEGREES = 1  # What choosing a leaf for its fit is worth, in coefficients.
NOISY_CELLS = 0.75  # The quantile that sets the penalty; real noise is uneven.
CRAMPED = (0.25, 3)  # A leaf pays this much more per coefficient over residual degree, up to that.
GROSS_MISFIT = 2.5  # Times sigma^2: what is left is then worth even leaves that interpolate.
PAIR_SAMPLE = 20_000  # Rows from which the noise level in pairs of axes is estimated.
CLEARLY_LOWER = 1.5  # The least estimate in pairs is low by chance, so it must be this much lower.
STOP_PVALUE = 1e-3  # The level at which some partition must beat one piece.
STOP_GROWTH = 10  # Each try is a tenth larger; the cost changes slowly with `stop`.
STOP_OVERSHOOT = (3, 100)  # Past 3 x + 100 times the best count, more pieces only fit noise.

# Sweeps of re-tiling.
MOST_SWEEPS = 10  # Real data needs about three.
OPTIMISM = 0.8  # A grid line misses the best cut, so a piece is first split at a lower penalty.
SMALL_GAIN = 0.05  # In penalties: a sweep that gains less is the last.
MANY_PIECES = 1000  # Some gain is always left, so each piece adds pieces / this to `SMALL_GAIN`.
SMALL_GAIN_PER_PIECE = 0.1  # In penalties: the most that one piece adds to `SMALL_GAIN`.
SAMPLE_ABOVE = 60_000  # Rows. Larger searches start from the partition of a sample.
SAMPLE_ROWS = 20_000  # The fewest in that sample.
SAMPLE_STEP = 25  # The sample has at least one row in this many, so that small pieces are seen.
SAMPLE_PIECES = 200  # If a sample shows more, all rows will show others.
DRAFT_PIECES = 20  # So few pieces are quickly finished on all rows, whatever made them.
ALIKE = 0.97  # Of the pieces' variance. Less among neighbours means that errors are dependent.
PARALLEL_ROWS = 5000  # On smaller regions, threads only fight over the interpreter.

# Grids. Budgets are in rectangles evaluated, which is where the time goes.
RECTANGLES_PER_ROW = 8  # Evaluating them then takes about as long as summing the rows.
RECTANGLES_PER_PIECE = 3000  # About 10 lines on each of two axes.
STRIP_RECTANGLES = 12_000  # For the grids of one axis, which are cheap to solve.
MOST_RECTANGLES = 60_000
ROOT_RECTANGLES = 30_000  # The whole space is worth a fine grid; half of it once cuts are known.
FEWEST_RECTANGLES = 40  # Three cells on each of two axes.
WIDTH_DISCOUNT = 0.6  # Wide designs get coarser grids, but less than in proportion.
EXACT_RECTANGLES = 1.5e8  # A few seconds, for the exact search in one coordinate.
EXACT_REGION = 20_000  # With more values than that allows, regions this cheap are still exact.
MAX_AXES = 4  # In one grid; with more, each would get a single line.
MAX_LINES = 5000  # On one axis; its intervals then fill 100 MB.
LONG_AXIS = 60  # Cells. Solving takes time in proportion to the longest axis beyond this.
QUANTILE_ROWS = 2048  # Enough to place lines evenly.
PAIR_ROWS = 3_000_000  # Rows that may be summed, per region, to try pairs of axes.
MANY_STRIPS = 16  # Side by side, they need all of a grid's lines on their own axis.
FINE_AXIS = 100  # Distinct values. With more, a grid of two axes can miss a thin strip.

# The best partition of each count.
SPARE_COUNTS = 2  # A good partition is often a better one with a piece removed.
MOST_COUNTS = 24  # For a higher limit, only the counts near it are searched.
MOST_LAYERS = 12  # Of the dynamic program, whose time grows with their square.
PATH_REGION = (3, 5)  # Pieces re-tiled together: for any count, and near the one asked for.
PATH_RECTANGLES = (700, 3000)  # For each such region.
PATH_SHAKES = (0.5, 0.8, 1.25)  # Times `min_size`.
PATH_PROMISE = (0.7, 5.0)  # In penalties: how far behind the best a proposal is still slid.
IDLE_PROMISE = 0.05  # Of the promise, where cuts fit noise: all are close, and walls slide far.
PATH_CARE = 4  # With too few pieces the cost is rough, and a wall's best place may be far.
PATH_FUSIONS = 3
PATH_GAIN = 0.05  # In sigma^2: a partition that gains less is kept, but not explored.
PATH_VISITS = 3
PENALTY_STEPS = (1.3, 2.5)  # The least and most that the penalty rises by to shed pieces.
IDLE_STEP = 4.0  # The factor on the penalty after a step that has shed no piece.
LEAST_PENALTY = 0.25  # Of the default, from which a penalty of 0 starts to rise.

# Sliding and fusing.
PATIENCE = 60.0  # A wall stops when the cost is this many sigma^2 above the lowest seen.
SLIDE_PATIENCE = 30.0  # The patience within a search, where re-tiling makes the long moves.
SLIDES = 8  # Walls that push each other settle in fewer.
SLIDE_WORK = 20_000  # Over the length of a moment vector: the positions that are all evaluated.
SLIDE_DETAIL = (12, 32)  # The least and most such positions. The next slide looks closer.
LONG_SLIDE = 500  # Rows. Among larger pieces, plain fusions come before most sliding.
FUSE_LOSS = 0.25  # In penalties: sliding after a fusion can win back this much.
SLIVER = 2.0  # A piece of under this many times `min_size` may be all that blocks a wall.
THIN = 4  # A sliver is at least this many times longer than it is thick.
SMOOTH_PIECES = 50  # More pieces may only be following a smooth surface.
SMOOTH_LOSS = 2.0  # In penalties. On a smooth surface most neighbours differ by less.
LONG_SHOTS = 10  # Unlikely moves that may fail in a row. Among clean pieces most succeed.

# Aligning walls.
ALIGN_LOSS = 0.6  # Of the least penalty: about what a position of its own is worth.
ALIGN_DETAIL = 64  # Positions evaluated one by one.
ALIGN_BACK = 3  # Lines further back than this are out of a wall's range.

# Pieces that have no noise.
MOSTLY_NOISY = 0.9  # With fewer of the rows in pieces that have noise, those set its level.
OWN_NOISE_DEGREES = 30  # The degrees of freedom that the noisy pieces need to set it.

# Tests after the search.
GATE_LENIENCE = 0.9  # Of the other pieces' penalties, which have passed their own tests.
LENIENCE = 0.75  # Of a group's penalties, since its own noise is known less well than the whole's.
LARGEST_GROUP = 6  # Enough to surround an island in two coordinates.

# Searching each piece again, when jumps dwarf the noise.
CLOSER_PENALTY = 2  # Every piece is another chance of a false cut.
SINGLE_PRECISION = 1e-7  # Less relative noise may be the pattern that rounding leaves.
CLOSER_SLIVER = 50  # A part under 1 / this of the rows only shows that a cut is a few rows off.

# Ordering the levels of a coordinate.
STRATUM_ROWS = 10  # Per level and coefficient, to tell the levels' fits apart.
MOST_STRATA = 4  # On each other axis.
