"""The noise and its floor, and the filters that the default fit is made of."""
