"""The stages of the default fit; `estimator` runs them in order."""
