"""Bayesian regression on categorical outcomes, in JAX."""
