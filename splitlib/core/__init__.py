"""The model, the methods, the exact simulators, and the theory. It imports no other tier."""
