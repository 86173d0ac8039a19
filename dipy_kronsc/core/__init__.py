"""A scan, its gradients, its axes and its mask, and the damage that it may have."""
