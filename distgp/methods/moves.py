"""What the default tries, in which order, and why.

An output is modelled as columns: a scalar is one, and a field has one for each principal component.
For each output, the order is:

1. `TRANSFORM`, the scale on which the output is modelled.
2. A Gaussian process (GP) for each column, by the number of runs:
   - up to `ALWAYS_EXACT`, `EXACT_STARTS` and then `EXACT`;
   - beyond `MOST_EXACT`, `VECCHIA`, then `REFINEMENT` beyond `SAMPLE`, and then `SHORTCUTS`;
   - in between, both, and `METHOD` picks one.
3. For a field, step 2 is done for the components in `BATCHES`, and `SHARING` may spare it.
4. Beyond `ALWAYS_EXACT` runs, and off grids, `NETWORK` trains networks for all the columns at once,
   and `NETWORK_OR_GP` picks. For a field this comes before step 2, which it may spare.
5. The error bars are calibrated. `distgp.validation.variance` says how, and has its own two moves.

A search is greedy. It makes the moves of a stage from top to bottom, each up to `repeats` times in
a row, and none with fewer runs than `least_runs`. A stage estimates parameters on up to `fitted`
runs, and tests them on up to `tested` runs, each of which is predicted without itself and its
group. The model that is chosen then predicts from all the runs.

A move is kept if it passes `distgp.validation.selection.better`: the CRPS must fall by the share
`margin`, 0 by default, and by one standard error more, and the RMSE must not clearly rise. A
negative margin is the loss that a simpler or cheaper model may have. The one exception is the exact
GPs of 2a. An option that the user names takes its own moves out, or forces them.
"""

from distgp.validation.selection import Move, Stage

# 1. The transform. A product or a power law is far smoother in its logarithm or its root, and a
# heavy tail in its asinh. Quick exact GPs stand in for the method, and are judged in the user's
# units. The margin is wide, as they only stand in, and a wrong transform costs more than none.
TRANSFORM = Stage(
    fitted=120,
    tested=400,
    moves=[
        Move("reshape", margin=0.1, least_runs=12),
        # The winner is tested again with `EXACT_STARTS`, as a transform can spoil a sum of effects.
        Move("confirm"),
    ],
)

# 2. The method. Exact GPs are the most accurate, and their cost grows with the cube of the runs.
ALWAYS_EXACT = 1_000
MOST_EXACT = 2_000
# Vecchia estimates on more runs, and may win. Exact GPs cost more to use, so they need a margin.
METHOD = Stage(moves=[Move("exact GPs", margin=0.02)])
SAMPLE = 100_000
"""The most runs among which a search predicts. A larger archive is sampled."""
CALIBRATING = 3_000
"""The most held-out runs that calibrate the error bars of a Vecchia model."""

# 2a. Exact GPs. Few runs cannot spare a test for each move, so these moves are kept if they raise
# the marginal likelihood. Each start is a candidate of its own. Held-out runs then weight the best
# `EXACT_CANDIDATES` in an average.
EXACT_STARTS = Stage(
    moves=[
        Move("radial"),  # The kernel of a distance: the usual model, from which the others start.
        Move("product"),  # A factor for each input, for roughness that lies along the axes.
        Move("anova"),  # Weighted factors, for sums of effects with few interactions.
        Move("similar ranges"),  # With a quadratic trend, for many inputs that all matter a little.
    ]
)
EXACT = Stage(
    fitted=500,
    tested=600,
    moves=[
        Move("smoother kernel", repeats=5),
        Move("rougher kernel", repeats=5),
        Move("warps", least_runs=20),  # For an input that acts like its logarithm.
    ],
)
"""These improve the two best starts, and the radial one, which is also tried with a linear map."""
EXACT_CANDIDATES = 4

# 2b. Scaled Vecchia starts from the model of Katzfuss et al. with a nugget: Matérn 7/2, and a range
# for each input.
VECCHIA = Stage(
    fitted=5_000,
    tested=1_200,
    moves=[
        Move("no nugget", margin=-0.03),  # Most simulators have no noise.
        Move("smoother kernel", margin=0.01, repeats=5),
        Move("rougher kernel", margin=0.01, repeats=5),  # For kinks and jumps.
        # These two have many parameters, which would fit the noise of the runs that judge them.
        Move("warps", margin=0.01, least_runs=50),  # For an input that acts like its logarithm.
        Move("linear map", margin=0.01, least_runs=50),  # For variation along a few directions.
        # The likelihood holds the variance down, which keeps a very smooth output's ranges short.
        Move("longer ranges", margin=0.01, repeats=3),
        # Neighbours see too little of weak inputs, and of sums of effects. A smooth function of
        # many runs sees them, and Vecchia then models what it leaves. Some runs must stay out of
        # it, to judge it. The first is cheap to evaluate, and the second is an exact GP.
        Move("global trend", margin=0.01, least_runs=2_400),
        Move("exact trend", margin=0.01, least_runs=MOST_EXACT + 1),
        Move("no nugget", margin=-0.03),  # A better model may explain what passed for noise.
    ],
)

# 2c. The runs that `VECCHIA` fits lie far apart, and miss fine detail and rare regimes. This is the
# same search on runs with their nearest neighbours in the whole archive, drawn so that badly
# predicted ones are common. The margin pays for indexing every run again.
REFINEMENT = Stage(
    fitted=2_500,
    tested=2_000,
    moves=[
        Move("estimate again", margin=0.03),
        Move("short ranges", margin=0.03),  # From far apart, fine detail passed for noise.
        Move("rougher kernel", margin=0.03, repeats=5),
        Move("smoother kernel", margin=0.03, repeats=5),
    ],
)

# 2d. Predictions may be a little worse if they are much faster. Each loss is counted from the model
# without any shortcut. With few runs, a test could not tell a small loss from none.
SHORTCUTS = Stage(
    tested=1_500,
    moves=[
        Move("fewer neighbours", margin=-0.015, repeats=4, least_runs=2_000),
        # The points in a cell of a lattice share their neighbours, so maps are ten times as fast.
        Move("cells", margin=-0.09, least_runs=2_000),
        # These gain less, so they are taken only while the whole loss stays smaller.
        Move("larger cells", margin=-0.03, repeats=4, least_runs=2_000),
    ],
)

# 3. Fields. Components are added up to each of these numbers, while the held-out error of the whole
# field falls. The fewest are kept whose squared error is within `NEGLIGIBLE` of the best. A
# component's search stops once its error adds no more than that share to the field's.
BATCHES = (4, 8, 12, 16, 24, 32, 40, 48, 56, 64)
NEGLIGIBLE = 0.01
# Before its search, a component tries an earlier one's covariance. Components that share one are
# predicted with one factorisation.
SHARING = Stage(
    tested=800, moves=[Move("an earlier component's covariance", margin=-0.015, least_runs=2_000)]
)

# 4. Networks. With many inputs that interact, the nearest runs are far away, and more runs hardly
# help a GP. A network gains from all of them. It trains in rounds, each three times as long as the
# last, and is given up after the first round that is not promising. A scalar's GP is its rival, and
# for a field GPs of two components are, so that the others need not be fitted.
FIRST_STEPS = 250
NETWORK = Stage(
    moves=[
        Move("longer", margin=0.02),
        Move("wider", margin=0.3),  # It gets about half the steps, which costs about as much.
        Move("longer", margin=0.02, repeats=10),
    ]
)
# Then a few members are trained, and averaged. They go on from the last round if that lowered the
# CRPS by `GAINING`, and the held-out error is at most `OVERFITTED` times that of the training runs.
# Otherwise it is the runs that limit the accuracy, and members start afresh, to err in other ways.
GAINING = 0.1
OVERFITTED = 1.5
NETWORK_FLOOR = 1e-3
"""If a GP's error is below this share of the output's sd, no network is tried."""
NETWORK_OR_GP = Stage(
    moves=[
        Move("networks", margin=0.02, least_runs=ALWAYS_EXACT + 1),
        Move("their average", margin=0.02),  # Only for a scalar. The two err in different ways.
    ]
)


def network_steps(runs: int) -> int:
    """The most steps of all the rounds and members. They grow with the runs, up to a million."""
    return int(40_000 * (min(runs, 1_000_000) / 30_000) ** (1 / 3))


def is_promising(before: float, after: float, rival: float) -> bool:
    """Whether two more rounds that gain as much as the last would beat a squared error."""
    return after * min(after / (before or 1.0), 1.0) ** 2 < 0.9 * rival


# A `DeepGP` of many runs, which is never the default, warps them only if that predicts better.
DEEP = Stage(tested=20_000, moves=[Move("latent warping")])
