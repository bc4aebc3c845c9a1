"""A trust-region search on the local model, in three forms. Start reading at `phase.py`."""
