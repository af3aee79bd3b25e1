"""Finding and checking what is fitted."""
