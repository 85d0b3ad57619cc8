"""Settings for a run of a second, and what it leaves."""

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from agents import TrainSettings, evaluate, load


def tiny(algo="scorer", seed=0):
    sizes = {"learning_starts": 200, "buffer_size": 2000} if algo == "dqn" else {"n_steps": 8}
    sizes |= {} if algo == "a2c" else {"batch_size": 256}
    return TrainSettings(algo, 4096, seed, envs=64, hyperparameters=sizes)


def weights(run):
    return torch.cat([p.flatten() for p in load(run).model.policy.parameters()])


def curves(run):
    events = EventAccumulator(str(run), purge_orphaned_data=False).Reload()
    tags = [tag for tag in events.Tags()["scalars"] if not tag.startswith("time/")]
    return {tag: [(event.step, event.value) for event in events.Scalars(tag)] for tag in tags}


def stored_score(model):
    agent = load(model)
    return evaluate(agent, agent.scenario, 20, 25).throughput
