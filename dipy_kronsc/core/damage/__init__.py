"""What is wrong with a scan: lost slices, missing samples and b0s that disagree."""
