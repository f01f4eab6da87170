"""The back-end node and the player. Only this package imports ROS."""
