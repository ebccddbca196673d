"""The one search for the scales and the ridge of a kernel. It starts in `search.py`."""
