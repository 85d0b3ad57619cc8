"""The Gymnasium environments, single and vector: what they are fed, and what they show."""
