"""The state machine: trials, their tally, the confirmation and the result."""
