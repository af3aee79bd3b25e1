"""Tracking, and inference along tracts. Arrays only."""
