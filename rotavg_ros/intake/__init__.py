"""What front-ends send, made into one graph. The node and the bag reader share it.

Relative edges pass through `drive_assignment`, which notices a front-end that has restarted.
Absolute odometry passes through `odometry_input`, which selects keyframes and attaches loops.
For either, `dead_reckoning` keeps the keyframes' odom poses and `sensors` makes the priors.

    drive       one run of the robot: a front-end that restarts begins another
    step        an odometry edge
    prior       an absolute measurement
    odom pose   a pose in the front-end's odom frame, before any correction
    segment     absolute odometry without a break
    replay      messages that come a second time, as from a looping bag
    resume      to go on from a state file

`a_T_b` is the pose of b in the frame of a.
"""
