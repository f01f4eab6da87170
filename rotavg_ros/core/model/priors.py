"""What the model believes before it has seen a graph. docs/method.md gives the same list.

A *step* is the length of a typical odometry edge. Spreads are standard deviations of the natural
logarithm of a noise level, and odds are in nats.
"""

import numpy as np

# A usual robot's noise per axis, for odometry, near edges and loops.
USUAL_RAD = np.radians([0.1, 0.1, 0.4])
USUAL_STEPS = np.array([0.02, 0.02, 0.1])
HONEST_SPREAD = 0.4  # around the covariances of a sender who knows its noise
LOOSE_SPREAD = 1.1  # around those of one who does not, and around a usual robot's
LEARNED_DOUBT = 1.15  # on a learned level, in a covariance that is handed out
MOST_SPREADS = 4.0  # above any of these
# Loops are no noisier than the most of these: times the usual, times the stated, and metres.
SLOPPIEST_LOOP, SLOPPIEST_CLAIM, SLOPPIEST_LOOP_M = 15.0, 7.0, 0.5

# White noise shows as roughness of the steps. Odometry is seldom noisier than it is rough.
ROUGH_SPREAD = 0.35
ROUGH_LIMIT = 8.0  # times the roughness
ROUGH_NATS = 3.0  # the most that this counts against an honest sender
JOLTS_NATS = 3.0  # against the roughest tenth of the steps being errors, and not true motion
SMOOTHEST = 0.25  # times the usual noise; a front-end may filter its steps

# Without a covariance, variance grows with motion. A turn of this size counts as a step.
STEP_RAD = np.radians(10)
STANDING_STEPS = 0.1  # the motion that standing counts as
SHARED_ERROR_NATS = 1.0  # against a level being higher than the short cycles show
SHARED_ERROR_SPREADS = np.array([2.0, 2.0, 0.4])  # of how much higher, by kind of edge

# Where tracking was lost, the robot has moved by about this much.
GAP_RAD, GAP_STEPS = 1.0, 30.0

# Calibration terms: a factor on every turn, and a turn per metre.
TURN_SCALE = 0.04
DRIFT_RAD_PER_M = np.radians(0.003)
DRIFT_PER_NOISE = 0.07  # Drift that the loops cannot prove is at most this share of a step's noise.
GROSS_TURN_SCALE, GROSS_DRIFT_RAD_PER_STEP = 0.1, np.radians(0.025)
MOST_TURN_SCALE = 0.25
CALIBRATION_NATS = 2.0  # what a term must gain on the score; as much again to be gross
UNSTATED_NATS = 6.0  # more, where it must explain what the sender's covariances did not allow for

# A false revisit misses by one of four sizes, evenly spaced in the logarithm between these.
NEAR_MISS = 4.0  # times a loop's noise, or a usual loop's if that is more
FALSE_RAD, FALSE_SHARE_OF_PATH = 1.5, 1 / 3
FALSE_SHARES = np.array([[0.05, 0.35, 0.3, 0.3], [0.03, 0.12, 0.25, 0.6]])  # by part
TRUE_COUNT, FALSE_COUNT = 2.0, 1.0  # the Beta prior on the share of true revisits
ALIAS_STEPS = 10.0  # A revisit gains odds from each loop, and from lasting longer than this.
TAIL_SIGMAS, TAIL_SHARE = 2.5, 0.1  # A few true cycles are this much noisier than the rest.
REVISIT_KEYFRAMES = 30  # between neighbouring loops of one revisit, at most

JOLT = 5.0  # times the unevenness that nine steps in ten stay within
WRONG_STEP_NATS = 8.0  # against a step that stands out from its neighbours being wrong
LOST_NATS = -5.0, 3.0  # against one exact "no motion" between moving steps being a gap; and a run
CAUTION_NATS = 3.0  # the odds that a correction needs before it may move the live pose
HOPELESS_NATS = -15.0  # A revisit with such odds on its own enters no contest.
HOPELESS_GATES = 1.6  # times `gate`, in sigmas of the whole way: a loop beyond it is ruled out
STILL_SIGMAS = 1.5  # an axis, of a loop's noise and one step's: so small a correction can wait
HOLDING_SIGMAS = 2.8  # the same with all the steps since the last loop: such a loop is true
LARGE_SIGMAS = 10.0  # of its own noise, from which a loop's correction is large
OUTLIER_SIGMAS = 4.0  # An accepted edge that is this far off keeps half its weight.
LIGHTEST_STEP = 0.1  # the least weight of a step

# Absolute measurements share the tail and the near miss.
FALSE_PRIOR_SHARE = 0.1
FALSE_PRIOR_WINDOWS = 121, 31  # by part: a run of false ones is under half as long as this
FAR_PRIOR_MISS = 30.0  # times its own noise
DETERMINED_RAD = 0.1  # The map turns to its priors once they know the angle this well,
CONTRADICTION_SIGMAS = 5.0  # or once they rule out the present one by this much.
LASTING_LENGTH_ERROR = 1.5  # times the learned noise: lengths stay wrong through an outage
