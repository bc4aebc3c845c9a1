"""What the runs show, whichever phase made them. `evidence.py` gathers it in one object."""
