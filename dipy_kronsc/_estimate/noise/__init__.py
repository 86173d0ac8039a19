"""The level of the noise, its correlation between voxels, and the Rician floor."""
