"""A study of a user's own model: the template notebook's logic, and its report."""
