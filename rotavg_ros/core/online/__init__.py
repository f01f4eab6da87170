"""Keep the poses current between full solves."""
