"""Statistics over people, on arrays. Start with `comparison.py`."""
