# Edges from KITTI's left camera. Everything else is as in default.yaml.
/**:
  ros__parameters:
    axes: camera_to_body
