"""The `splitlib simulate` command: from a model file to a file of paths."""
