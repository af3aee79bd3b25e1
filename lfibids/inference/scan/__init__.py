"""What is judged of a whole scan, before any voxel is fitted.

`repair.py` mends damage, and `noise_stage.py` then measures the noise. Start with those two.
"""
