"""Users' Gymnasium wrappers, in scoring and in training.

- `stack` walks through an environment's layers, and lists the classes that leave a score alone.
- `wrapper` is a user's wrapper as it was given: by name, as a factory, or around an environment.
- `wrapped` puts it around the native vector environment, by way of `stand_ins`.
- `trial` tries it out once, to see what it changes and whether episodes can be played side by side.
"""
