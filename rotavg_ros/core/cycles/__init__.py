"""Judge edges by the cycles that they close."""
