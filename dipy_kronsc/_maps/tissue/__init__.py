"""Fibre densities: the tissues' responses, and their deconvolution in the volume."""
