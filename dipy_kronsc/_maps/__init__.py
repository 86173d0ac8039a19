"""From a code to what users look at: ODFs, peaks, tensors and tissues."""
