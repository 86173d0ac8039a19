"""What a code has left in the data: the signal to restore, and what to warn of."""
