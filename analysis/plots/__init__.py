"""Plots of fits and results."""
