"""One module for each question that a user asks, and the steps that they share."""
