"""From a fibre density to streamlines."""
