"""Terms, constraints and the bridge to CVXPY."""
