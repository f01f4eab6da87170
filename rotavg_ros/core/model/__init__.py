"""How a front-end errs, and how well a set of verdicts explains its edges."""
