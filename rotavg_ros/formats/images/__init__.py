"""Images and their calibration, from a KITTI folder or a bag. Reading them needs no OpenCV."""
