"""What the benchmarks share: simulations, peers, scores and tables."""
