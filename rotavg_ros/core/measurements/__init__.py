"""What was received: edges, the graph that they make, and the order of its keyframes."""
