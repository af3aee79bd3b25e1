"""Statistics over subjects, on arrays."""
