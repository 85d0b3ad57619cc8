"""Users' Gymnasium wrappers, in scoring and in training.

- `stack` walks through an environment's layers, and lists the classes that do not affect a score.
- `wrapper` is a user's wrapper as it was given: by name, as a factory, or around an environment.
- `wrapped` puts it around the native vector environment, by way of the stubs in `stand_ins`.
- `preview` plays one episode in it, to find a mistake early.
- `replay` passes the scored episodes through one copy of it, as a sequential loop would.
"""
