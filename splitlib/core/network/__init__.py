"""What a model is: expressions, and reactions, rules and events made of them."""
