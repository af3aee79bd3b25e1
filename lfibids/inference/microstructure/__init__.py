"""The posterior of each fiber's parameters."""
