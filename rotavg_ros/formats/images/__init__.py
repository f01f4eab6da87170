"""Images and their calibration, from a folder or a bag. Start reading at `sources.py`.

Every source gives rectified frames. OpenCV is imported only where it is used.
"""
