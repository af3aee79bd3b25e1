"""Fitting the networks to simulations, and keeping them."""
