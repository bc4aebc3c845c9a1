"""A Gaussian-process model of the runs near one point. Start reading at `model.py`."""
