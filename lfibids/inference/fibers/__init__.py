"""How many fibers a voxel has, and their directions."""
