"""Head motion and eddy currents within one run."""
