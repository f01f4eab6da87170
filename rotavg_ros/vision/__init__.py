"""The image front-end: from rectified images to edges. Start reading at `front_end.py`.

Frames have camera axes: x right, y down, z forward. `a_T_b` is the 4x4 pose of b in the frame of a.
Arrays have one row for each point. `settings` can be imported without OpenCV.
"""
