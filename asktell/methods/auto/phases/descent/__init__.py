"""SPSA that sets its own gains. Start reading at `phase.py`, and then `spsa.py`."""
