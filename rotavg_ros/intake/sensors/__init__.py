"""Sensors' messages made into priors: at most one of each sensor for a keyframe.

`priors` is the way in. A sensor decodes its `messages`, and its `sample_queue` gives each keyframe
those since the keyframe before. The `robot` knows where the sensor is mounted, and how it has moved
from the keyframe to the sample. `usage` counts what becomes of every sample.
"""
