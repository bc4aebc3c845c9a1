"""SPSA that sets its own gains. Start reading at `spsa.py`."""
