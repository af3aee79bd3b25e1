"""The derivative dataset."""
