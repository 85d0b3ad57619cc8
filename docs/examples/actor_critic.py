"""An actor-critic in plain PyTorch: marc benchmark --learner mine=actor_critic:learn"""

import numpy as np
import torch
from torch import nn

from agents import Run

ENVS = 256
DISCOUNT = 0.98
ENTROPY_BONUS = 0.02


class Agent(nn.Module):
    """One network gives the value of a state and a preference for each action."""

    def __init__(self, inputs: int, actions: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(inputs, 64),
            nn.ReLU(),
            nn.Linear(64, 64),
            nn.ReLU(),
            nn.Linear(64, 1 + actions),
        )

    def forward(self, obs: np.ndarray, masks: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
        output = self.layers(torch.as_tensor(obs))
        return output[:, 0], output[:, 1:].masked_fill(~torch.as_tensor(masks), -1e8)

    @torch.no_grad()
    def predict(self, obs: np.ndarray, action_masks: np.ndarray) -> np.ndarray:
        """The benchmark calls this with a batch. It passes masks because they are named here."""
        return self(obs, action_masks)[1].argmax(dim=1).numpy()


def learn(run: Run) -> Agent:
    env = run.make_env(ENVS)
    agent = Agent(env.single_observation_space.shape[0], env.single_action_space.n)
    optimiser = torch.optim.Adam(agent.parameters(), 2e-3)
    obs, _ = env.reset()
    updates = max(run.steps // ENVS, 1)
    for update in range(updates):
        if update % max(updates // 10, 1) == 0:
            run.report(agent, update * ENVS)
        value, logits = agent(obs, env.action_masks())
        policy = torch.distributions.Categorical(logits=logits)
        actions = policy.sample()
        obs, reward, _, truncated, _ = env.step(actions.numpy())
        with torch.no_grad():  # rewards are taken relative to their mean, to keep values near 0
            excess = torch.as_tensor(reward - reward.mean(), dtype=torch.float32)
            target = excess + DISCOUNT * agent(obs, env.action_masks())[0]
        error = target - value
        gain = error.detach() * policy.log_prob(actions) + ENTROPY_BONUS * policy.entropy()
        optimiser.zero_grad()
        (error**2 / 2 - gain).mean().backward()
        optimiser.step()
        if truncated.any():  # all episodes end together
            obs, _ = env.reset()
    run.report(agent, updates * ENVS)
    torch.save(agent.state_dict(), run.folder / "weights.pt")
    return agent
