"""From the caller's arrays to rows of samples, and local means over them."""
