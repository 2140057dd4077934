"""Evaluating expressions on tables: resolving column names, and relating tracks to events."""
