"""What is scored: the episodes, their placements, and the rows held out of training."""
