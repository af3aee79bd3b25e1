"""What is judged of a whole scan."""
