"""Protocols, signal models, priors and simulation. Arrays only."""
