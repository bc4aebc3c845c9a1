"""A fit with too few runs to probe each parameter. Start reading at `phase.py`."""
