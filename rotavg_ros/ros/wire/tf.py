"""The type of /tf and /tf_static; or None, since ROS from PyPI lacks it."""

try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None

__all__ = ["TFMessage"]
