"""A model as HTML, and the drawings of the notebooks."""
