"""The mathematics of the model: the multiplier, the dynamic programme and the bounds."""
