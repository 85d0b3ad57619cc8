"""Pictures of an agent, and the look that all figures share."""
