"""Selections and column expressions: their grammar and their evaluation."""
