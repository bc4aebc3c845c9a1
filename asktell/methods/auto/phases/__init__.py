"""The phases of the search. `phase.py` says what one is, and no phase imports another."""
