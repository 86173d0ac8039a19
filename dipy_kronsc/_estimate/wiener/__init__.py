"""A local Wiener filter over small patches of voxels."""
