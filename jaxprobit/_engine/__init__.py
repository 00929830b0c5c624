"""Runs any sampler over chains and datasets, in blocks, on every core and device."""
