# A robot with odometry, an IMU and a GNSS receiver. Everything else is as in default.yaml.
/**:
  ros__parameters:
    input: odometry
    origin: front_end
    earth_frame: earth
