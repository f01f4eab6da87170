"""The engine. It knows nothing of ROS or of files. docs/method.md has a glossary.

Notation: `a_R_b` (a quaternion, x y z w) and `a_t_b` are the pose `a_T_b` of frame b in frame a, so
`world_R_j = world_R_i * i_R_j`. Edge `i j` measures `i_T_j`.

Shapes count n keyframes and m measurements. Quaternions are (4, n) and vectors (3, n), one column
each. Twists are (m, d) and their matrices (m, d, d), one row each, where d is 6 in space and 3 in a
plane. A twist has two parts: rotation first, in radians, then translation, in metres.
"""
