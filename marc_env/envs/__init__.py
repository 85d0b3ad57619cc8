"""The single and the vector Gymnasium environment, their random inputs, and their rendering."""
