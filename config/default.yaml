# Every parameter at its default. docs/node.md explains them.
/**:
  ros__parameters:
    # Fixed once the node runs.
    input: edges  # edges | odometry | kimera | rtabmap
    axes: unchanged  # unchanged | camera_to_body
    map_frame: map
    odom_frame: odom
    state_file: ""
    qos_reliability: reliable  # reliable | best_effort
    qos_durability: volatile  # volatile | transient_local
    qos_depth: 1000000

    # These may be changed while it runs.
    publish_tf: true
    tf_rate: 20.0
    tf_lead: 0.1
    path_period: 1.0
    save_prefix: rotavg
    keyframe_distance: 0.5
    keyframe_angle_deg: 10.0
    odometry_jump: 10.0
    odometry_timeout: 10.0

    # So may the engine's.
    method: robust  # robust | paper
    cost: exp  # exp | l2 | l1 | l_half | huber | geman_mcclure
    filter: cycles  # none | ransac | cycles | both
    epsilon_deg: 3.0
    gate: 5.0
    refine: true
    calibrate: true
    seed: 0
    max_keyframes: 1000000
    max_edges: 5000000
