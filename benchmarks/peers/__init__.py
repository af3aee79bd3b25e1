"""Other methods, run on the same voxels. Each returns arrays laid out as our maps are."""
