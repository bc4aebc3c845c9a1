"""The trust-region search on a Gaussian process. Start reading at `trust_region.py`."""
