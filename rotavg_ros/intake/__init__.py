"""What front-ends send, made into one graph. The node and the bag reader share it."""
