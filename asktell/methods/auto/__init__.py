"""The default method. Start reading at `search.py`."""
