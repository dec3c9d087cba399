"""The thresholds that decide a fit's status and its route through the solver, each with its reason.

Each is a count, a share of the cost or of a parameter's size, or a function of the rounding unit.
The numbers that define a method or a linear solver stand beside it.
"""

import dataclasses

# --- Judging a step ---

# Below this gain ratio a step is more luck than judgement.
MIN_GAIN_RATIO = 1e-4
# A gain ratio further than this from 1 is a poor prediction.
POOR_PREDICTION = 0.25
# A fit whose model predicts less than this share of the cost is near its minimum.
NEAR_MINIMUM = 1e-2
# A Newton step that gains this share of the cost shows that the fit is far from over.
LARGE_REDUCTION = 0.2
# Over a step of more than this share of x, the gradients at its ends say little of the cost between them.
MAX_TRAPEZOID_STEP = 1 / 8
# Near the minimum a loss's own curvature is used, but never less than this share of ρ'. Far from it that
# curvature is zero or negative, and plain reweighting takes a handful of steps, not hundreds.
MIN_LOSS_CURVATURE = 1e-2
# A start without derivatives is left by this share of each parameter's size: clear of it even in float32.
SIDESTEP = 1e-3
# A step that misses this share of its prediction is corrected, if that promises this share of the miss.
CORRECTED_SHORTFALL, CORRECTION_GAIN = 0.1, 0.5
# Each correction gains a digit or more, and a wall can be many digits high.
MAX_CORRECTIONS = 6
# A correction of more than this share of the step is not of second order, and may lead to another valley.
MAX_CORRECTION_SHARE = 0.25

# --- Handing a fit on ---

# A step crawls along a valley if it predicts under this share of the decrement.
CRAWL = 0.1
# Newton's method converges quadratically if a step leaves under this share of the decrement.
QUADRATIC_RATE = 1e-2
# A quantity within this many times its rounding error may be zero.
ROUNDING_MARGIN = 8
# A step under this many rounding units of each parameter cannot gain a digit.
LAST_PLACES = 16
# A singular value of J within this many times the error of its columns is zero.
RANK_MARGIN = 3
# Up to this many times that limit, the slope along its direction is mostly rounding.
BARELY_RESOLVED = 8
# Such a direction is hidden by a heavy row if equal rows would make it this many times stronger.
HIDDEN_BY_WEIGHT = 30
# A step towards a singular minimum counts as this many poor ones, since no first-order method cures it.
SINGULAR_STEP_WEIGHT = 8
# After this many poor steps near the minimum, Gauss-Newton's model gives way to the whole Hessian. With
# conjugate gradients that is dearer, and inexact steps are more often poor.
MAX_POOR_STEPS, MAX_POOR_INEXACT_STEPS = 8, 60
# Conjugate gradients that have not finished after this many steps give way to a dense solve, if one fits.
# They also leave it most of `max_steps`.
MAX_TENTATIVE_STEPS, TENTATIVE_PARTS = 50, 4

# --- Saddles, which Gauss-Newton's model cannot see ---

# A step is moved aside by this many times the decrement that `ftol` allows, but at most this share of it.
JITTER_OVER_TOLERANCE, JITTER_SHARE = 1e3, 1e-2
# A loose `ftol` tightens where convergence is not quadratic, but never beyond this, which float32 can reach.
ALWAYS_BELIEVED = 1e-7

# --- Stalling ---

# Idle steps are counted in points, since a rejected one is the surer sign that nothing is left to gain.
IDLE_ACCEPTED, IDLE_REJECTED = 1, 2
# The points at which a fit has stalled, and at which one that is already as good as noise allows has.
MAX_IDLE, MAX_IDLE_WHEN_CLOSE = 16, 4
# Reductions that add up to this share of the cost's error bound are real, since that bound is pessimistic.
REAL_PROGRESS = 1 / 16
# A wrong slope errs in proportion to the step. An error of this many times the first-order change is noise.
NOISE_OVER_SLOPE = 16
# Noise is sampled by a few trials only, so the true level may be this many times the largest seen.
MEASURED_NOISE_MARGIN = 64
# However noisy the function, a long Newton step may not predict more than this share of the cost.
MAX_NOISY_SHARE = 1e-3
# The share of the cost that may be left because the rounding of other rows hides it.
MAX_HIDDEN_SHARE = 2e-4
# Cancellation inside a function can make it this many times coarser than its terms suggest. Beyond that,
# steps are long enough for the noise to be measured.
HIDDEN_CANCELLATION = 256
# A change in cost is beyond doubt at this many times its error bound.
ERROR_MARGIN = 4
# The cost has stopped responding if moving every parameter by its own size changes it by under this share.
NO_RESPONSE_SHARE = 1e-3

# --- A singular minimum at zero ---

# A parameter that loses this share of itself in a step may be heading for zero. For x¹⁰⁰ it loses 1/99.
MIN_SHRINKAGE = 1e-2

# --- The second-order check ---

# The longest probe, as a share of x: long enough to leave a plateau, and short of crossing zero.
LONGEST_PROBE = 0.9
# Each probe is this share of the last. A narrow saddle or inflection can need many.
PROBE_RATIO, MANY_PROBES, FEW_PROBES = 0.1, 8, 3
# Each of the later scattered points lies this many times further from the start: at last, 65,000 times.
FAR_SCATTER = 4.0
# Past an inflection, this many Newton steps gain far more than the rounding that hid the first.
ONWARD_STEPS = 1e4
# Up to this many parameters are probed one by one. Any more share their turns.
MAX_PROBED_PARAMETERS = 16
# Parameters have run off along a direction if they are this many times their start, and at this cosine to it.
RUN_OFF, PARALLEL = 1e3, 0.99
# Others count as following them from this growth on, since one that started high needs less to keep up.
FOLLOWED = 10
# A slight curvature along such a direction is not believed if under this share of it comes from J'J.
UNSUPPORTED_CURVATURE = 0.1
# This many rows may be all that is left of a peak or an edge. More may be a sparse problem's own.
FEW_ROWS = 4
# A probe shows a rise for certain where the model predicts this many times the cost's error.
VISIBLE_RISE = 128


@dataclasses.dataclass(frozen=True)
class Tolerances:
    """The thresholds that follow the rounding unit `eps`."""

    eps: float

    @property
    def negligible_step(self) -> float:
        """A step of this share of x has second-order terms that are lost in rounding."""
        return self.eps**0.5

    @property
    def short_step(self) -> float:
        """A Newton step under this share of x pins it down. Along an asymptote it stays of the order of x."""
        return max(self.eps ** (1 / 3), 1e-4)

    @property
    def vanishing(self) -> float:
        """A parameter under this share of its start goes to zero along with one that is negligible."""
        return self.eps**0.25

    @property
    def negligible_effect(self) -> float:
        """A step that alone changes the cost by this share is negligible, even if x is zero."""
        return self.eps ** (2 / 3)

    @property
    def stalled_share(self) -> float:
        """The share of the cost by which a slightly wrong derivative, like an ODE solver's, stalls short."""
        return max(1e-7, 100 * self.eps)

    @property
    def stalled_gauss_newton_share(self) -> float:
        """The same for Gauss-Newton's model, which overstates what is left if the residuals are large."""
        return max(1e-7, 1000 * self.eps)

    @property
    def weak_curvature(self) -> float:
        """Under this scaled curvature, terms of higher order may decide whether a point is a minimum."""
        return self.eps ** (1 / 3)

    @property
    def negative_curvature(self) -> float:
        """A scaled curvature under this is negative beyond doubt, even if it comes from differences."""
        return -(self.eps**0.25)

    @property
    def inverse_error(self) -> float:
        """The relative error allowed in an inverse from the normal equations: two digits, or eight."""
        return min(1e-2, 1e8 * self.eps)

    @property
    def min_singular_value(self) -> float:
        """Along a direction weaker than this, a solution's derivative would be mostly magnified rounding."""
        return max(self.eps**0.75, 128 * self.eps)
