"""Measurements behind the figures in docs/. Each module with a `main` rewrites its own tables."""
