"""A BIDS study: its derivative dataset, and the page that shows it."""
