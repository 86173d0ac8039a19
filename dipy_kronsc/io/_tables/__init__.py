"""Text files of numbers, and the gradient tables among them."""
