"""What every stage builds on."""
