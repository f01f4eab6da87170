"""What the model believes before it has seen a graph. Solvers' tolerances stand beside the solvers.

A *step* is the length of a typical odometry edge. A *spread* is a standard deviation of the natural
logarithm of a noise level. Odds are in *nats*: 3 nats are 20 to 1.
"""

import numpy as np

# --- Noise ---

# A usual robot's sigmas per axis, for odometry, near edges and loops. They hold if none is stated.
USUAL_RAD = np.radians([0.1, 0.1, 0.4])
USUAL_STEPS = np.array([0.02, 0.02, 0.1])
# Without a covariance, a step's variance grows with its motion.
STEP_RAD = np.radians(10)  # A turn by this much adds as much noise as a step.
STANDING_STEPS = 0.1  # the motion that standing counts as, since it adds little drift
# Where tracking was lost, the robot has moved by about this much.
GAP_RAD, GAP_STEPS = 1.0, 30.0

HONEST_SPREAD = 0.4  # around the covariances of a front-end that knows its noise
LOOSE_SPREAD = 1.1  # around those of one that does not, and around a usual robot's
MOST_SPREADS = 4.0  # above any of these; under more noise, any two places could be made to meet
# For the same reason, loops are no noisier than the most of these three.
SLOPPIEST_LOOP = 15.0  # times the usual
SLOPPIEST_CLAIM = 7.0  # times the stated
SLOPPIEST_LOOP_M = 0.5
LEARNED_LEVEL_MARGIN = 1.15  # on a level in a covariance that is handed out: it is an estimate too

# White noise shows as roughness of the steps, so odometry is seldom noisier than it is rough.
# Without this bound, the best map is one that is folded to a point.
ROUGH_SPREAD = 0.35  # above the roughness
ROUGH_LIMIT = 8.0  # times the roughness
ROUGH_NATS = 3.0  # against an honest front-end's being so; and one more for each factor of e
JOLTS_NATS = 3.0  # against the roughest tenth of the steps being errors, and not true motion
SMOOTHEST = 0.25  # times the usual noise: the least roughness, as a front-end may filter its steps

# Errors that neighbouring edges share cancel in short cycles, so a level may be higher.
SHARED_ERROR_NATS = 1.0  # against that
SHARED_ERROR_SPREADS = np.array([2.0, 2.0, 0.4])  # of how much higher, by kind of edge

# Real errors are not Gaussian: a share of the true cycles is so many times as noisy as the rest.
TAIL_SHARE, TAIL_SIGMAS = 0.1, 2.5
LEAST_CORE_PER_TAIL = 3.0  # cycles; a heavier tail is a wrong level, or false loops
OUTLIER_SIGMAS = 4.0  # An accepted measurement that is this far off keeps half its weight.
LEAST_STEP_WEIGHT = 0.1  # A step with less would take a whole cycle's error, as a kink.

# --- Calibration: the prior sigmas of its terms, usual and gross ---

TURN_SCALE, GROSS_TURN_SCALE = 0.04, 0.1  # of every turn; gross as with skid steering
MOST_TURN_SCALE = 0.25  # With more, any two places that face a round angle apart could meet.
DRIFT_RAD_PER_M = np.radians(0.003)  # as visual odometry has it
GROSS_DRIFT_RAD_PER_STEP = np.radians(0.025)  # A gyroscope's bias does not care how long a step is.
HEADING_DRIFT_RAD_PER_M = 3 * DRIFT_RAD_PER_M  # of wheels that differ by a four-thousandth
DRIFT_PER_NOISE = 0.07  # Drift that the loops cannot prove is at most this share of a step's noise.
CALIBRATION_NATS = 2.0  # against a term, which does harm where it is none; as much again if gross
SURCHARGE_NATS = 6.0  # more, where its evidence is overstated or its effect already allowed for

# --- One camera: the logarithm of its unit of length ---

UNIT_WALK = 0.005  # over one step
UNIT_WALK_IN_TURNS = 0.25  # over a radian, which takes the points that carry the unit out of view
UNIT_TREND = 0.003  # for each step, all along the drive; the unit often shrinks or grows steadily
UNSOLVED_UNIT = 0.1  # of a step: what the fast update takes it to add to that step's noise
NEW_UNIT = 2.0  # at a gap, where the front-end has begun again

# --- True and false revisits ---

DEFAULT_GATE = 5.0  # sigmas: the `gate` setting at which the model is taken as it is
REVISIT_KEYFRAMES = 30  # between neighbouring loops of one revisit, at most: a few seconds
TRUE_COUNT, FALSE_COUNT = 2.0, 1.0  # revisits: the Beta prior on the share of true ones
LOOK_ALIKE_STEPS = 10.0  # Places look alike for about so long, so a longer revisit gains odds.
# A false revisit misses by one of four sizes, evenly spaced in the logarithm from near to far.
NEAR_MISS = 4.0  # times a loop's noise, or a usual loop's if that is more
FAR_MISS_RAD, FAR_MISS_SHARE_OF_PATH = 1.5, 1 / 3  # as between any two places
# By part and size. Look-alikes often face the right way.
MISS_SHARES = np.array([[0.05, 0.35, 0.3, 0.3], [0.03, 0.12, 0.25, 0.6]])
SHARES_COUNT = 10.0  # revisits that these shares and the tail's count as, against a graph's own

CLEAR_NATS = 3.0  # odds that are worth acting on where a mistake is costly, as on the live pose
HOPELESS_NATS = -15.0  # With such odds on its own, no company would save a revisit.
LARGE_SIGMAS = 10.0  # of a loop's own noise: a larger correction is more than a touch-up
LARGE_TURN = 0.3  # rad: a larger correction is beyond the linear model

# --- Wrong steps ---

JOLT = 5.0  # times the unevenness that nine steps in ten stay within: such a step is suspect
WRONG_STEP_NATS = 8.0  # against a suspect being wrong; less for a harder jolt
MISSED_LOOP_NATS = 1.5  # against a true loop's failing to come, in a stream of them
LONGEST_PAUSE = 3.0  # times a revisit's own spacing: one that begins by then takes its place
# Against an exact "no motion" between moving steps being lost tracking. One alone nearly always is.
LOST_STEP_NATS, LOST_RUN_NATS = -5.0, 3.0

# --- Live loops, in sigmas per axis ---

STILL_SIGMAS = 1.5  # of a loop's noise and one step's: its correction would be below the noise
HOLDING_SIGMAS = 2.8  # with all the steps since the last loop: no false loop comes so near
HOPELESS_GATES = 1.6  # times `gate`, with the whole way's drift: no true loop is so far off

# --- Priors. They share the edges' tail and near miss. ---

FALSE_PRIOR_SHARE = 0.1  # as with braking and multipath
CLEAN_PRIOR_SHARE = 0.3  # of the pairs or triples of neighbours have no false one, at least
FAR_PRIOR_MISS = 30.0  # times its own noise
FALSE_PRIOR_WINDOWS = 121, 31  # tilts and fixes: a run of false ones is under half as long
# So many heights, and other fixes, make a false run e times as rare; of those within a second, one
# counts. A barometer errs for moments, and a receiver may keep to a wrong solution for a minute.
FALSE_RUN_FIXES = 3.0, 13.0
STANDS_OUT = 3.0  # times the typical deviation: beyond this, a value is no part of the scatter
DETERMINED_RAD = 0.1  # The map turns to its priors once they know the angle this well,
CONTRADICTION_SIGMAS = 5.0  # or once they rule out the present one by this much.
UNKNOWN_HEADING_VARIANCE = np.pi**2 / 3  # until then: that of any angle being as likely
LASTING_LENGTH_ERROR = 1.5  # times the learned noise, as lengths stay wrong through an outage

# --- The part of a fix's error that lasts. Sizes are in the receiver's stated sigmas. ---

BIAS_NATS = 6.0  # against there being one; the odometry's own errors last too, and look alike
BIAS_SPREAD, UP_SPREAD = 1.1, 0.6  # of its size; of its size up against that across
MOST_BIAS = 6.0  # as among tall buildings; a larger one is as rare as steps beyond their roughness
# Its memory is about so many fixes, or this share of them all: a short record cannot show more.
MEMORY_FIXES, MEMORY_SHARE, MEMORY_SPREAD = 30.0, 1 / 4, 0.5
# A receiver that filters its fixes has next to no white noise. Were it given none, the smoothness
# of its output would pass for a long memory.
LEAST_WHITE, WHITE_SPREAD = 0.2, 2.0
ODOMETRY_LASTS_NATS = 12.0  # against the odometry's drifting far more than its roughness shows
LENGTH_SCALE, GROSS_LENGTH_SCALE = 0.007, 0.1  # of all lengths: as wheels have it; as a phone does
GROSS_LENGTH_NATS = 2 * CALIBRATION_NATS + SURCHARGE_NATS  # like any gross term against a sensor
