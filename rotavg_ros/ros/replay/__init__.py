"""Play a recording through the nodes, and collect the result."""
