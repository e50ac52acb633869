"""Runs of many paths, and the estimators built on them."""
