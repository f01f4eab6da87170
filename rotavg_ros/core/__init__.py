"""The engine. It knows nothing of ROS or of files.

Notation: `a_R_b` (a quaternion, x y z w) and `a_t_b` are the pose of frame b in frame a, so
`world_R_j = world_R_i * i_R_j`. Edge `i j` measures `i_R_j` and `i_t_j`. Inside the engine, arrays
hold one column per item: quaternions are (4, n) and vectors (3, n).
"""
