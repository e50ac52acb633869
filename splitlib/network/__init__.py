"""What a model is: expressions, reactions, model files and space."""
