"""Every constant that shapes an estimate or a warning, each with its reason.

They were set on the benchmarks' designs, with other seeds than those reported. Hard limits on
size are in `limits`, and a solver's tolerances stay beside the solver.
"""

# Scaling columns

#: A column with more distinct values than this counts as continuous.
MANY_VALUES = 12
#: Beyond this skewness a few large values would rule every product, so a logarithm is taken.
SKEWED = 1.0
#: Standard deviations beyond which a tamed column grows only logarithmically.
TAIL = 4.0
#: Indicators are multiplied only if this many rows should have the product.
SUPPORT = 20
HIGHEST_DEGREE = 5

# Regressions

#: The ridge on differences between arms and on nonlinear terms, in rows' worth. With it a small
#: arm borrows what it cannot estimate, such as a level that it lacks.
RIDGE = 2.0
#: A data-driven basis leaves this many rows to each column.
ROWS_PER_COLUMN = 6.0
#: With more complete rows than this, a row's leverage is too small to be worth computing.
LEVERAGE_ROWS = 20_000
#: The largest leverage used in scaling up a residual, which keeps the factor finite.
MOST_LEVERAGE = 0.9

# The response model

#: Patterns with fewer rows cannot identify odds of their own, and are pooled.
SMALLEST_PATTERN = 10
#: The ridge on the odds' linear and quadratic terms, and its factor for each degree above. As a
#: prior, it expects a standard deviation to move the log odds by about 1, and a square by 0.3.
LINEAR_PENALTY, QUADRATIC_PENALTY, PENALTY_GROWTH = 1.0, 10.0, 3.0
#: Prior correlation of one term's coefficients in two patterns, so that small ones borrow.
PATTERN_CORRELATION = 0.6
#: A data-driven set of instruments leaves this many of the pattern's rows to each.
ROWS_PER_INSTRUMENT = 3.0
#: How far the moments' covariance is taken from the data, and not as the identity. At 1 the
#: correction is asymptotically efficient, but in small samples it chases its own noise.
MOMENT_COVARIANCE_WEIGHT = 0.85
#: A residual from nu is divided by this power of one less its leverage. Of the usual choices,
#: 0.5 (HC2) covers too little in small samples and 1 (HC3) too much.
NU_LEVERAGE_POWER = 0.75
#: Generated instruments are cut to this many principal components, since each adds bias.
MOST_GENERATED = 12

# Cross-fitting

#: The weight times b2 is cut at this multiple of the square root of the sample size, over
#: the smaller arm's share: the bias vanishes faster than the error that one row could cause.
REPRESENTER_BOUND = 0.5
#: No pattern's odds exceed this many times the odds of being incomplete at all (or 1), so that
#: a held-out row far from the training rows cannot rule the estimate.
ODDS_CEILING = 30.0
#: Penalties on the squared norm of the nonlinear part of the odds, to choose among.
KERNEL_PENALTIES = (0.025, 0.05, 0.1)
#: The adversary's ridge, in rows' worth.
ADVERSARY_RIDGE = 1.0
#: Points of the Nystroem approximation. Time grows with their square.
LANDMARKS = 40

# Warnings

#: Shadows must predict a missing variable at this level, which for one shadow is F = 10.
WEAK_SHADOW_PVALUE = 0.0016
#: Past this share of a variance, the penalty has more say than the data.
PENALTY_SHARE = 0.5
#: The level of the over-identification tests together.
MISFIT_LEVEL = 0.01
#: Weights are extreme if the effective size is under this share of the complete rows, or if one
#: row has this share of their total.
EFFECTIVE_SHARE, HEAVIEST_SHARE = 0.3, 0.1
#: A row lacks overlap if its odds of treatment are this many times above or below the sample's;
#: a warning needs this share of such rows.
ODDS_FACTOR, EXTREME_SHARE = 50.0, 0.05
#: Fewer complete rows in an arm, or degrees of freedom, leave the standard errors unsteady.
FEW_ROWS, FEW_DEGREES = 20, 10
#: Leaving out more than this share of bootstrap draws can shorten intervals.
FAILED_SHARE = 0.05
#: A shadow needs this many values to stand for a continuous variable without a warning.
SHADOW_VALUES = 4
