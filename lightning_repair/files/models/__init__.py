"""What all model formats share, and the choice of a reader."""
