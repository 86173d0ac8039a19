"""From undersampled k-space to the signal that gets coded."""
