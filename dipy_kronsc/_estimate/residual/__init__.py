"""What a code has left in the data: the signal to give back, and what to warn of."""
