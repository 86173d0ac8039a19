"""From the raw runs of a head to one scan that is ready to fit."""
