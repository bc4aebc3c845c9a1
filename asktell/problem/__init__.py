"""What the user states: parameters, the objective, constraints and settings."""
