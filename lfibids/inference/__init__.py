"""The stages of inference, one a file. Arrays only."""
