"""Plots, widgets, a model as HTML, and the drawings of the notebooks."""
