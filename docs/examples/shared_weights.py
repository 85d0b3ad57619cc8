"""A policy that shares its weights among users and relays, and is not told the model.

marc train --env RandomNetwork-v0 --algo maskable_ppo --set policy=shared_weights:SharedPolicy
"""

from typing import Any

import numpy as np
import torch
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from torch import Tensor, nn

from marc_env import Scenario


def mlp(inputs: int, width: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, outputs))


def inputs_of_pairs(scenario: Scenario) -> np.ndarray:
    """Return where each pair of a relay and a user finds its links and its relay's queue.

    The result holds positions in the observation, (relays, users, inputs).
    """
    layout = scenario.layout
    positions = np.arange(layout.width)
    groups = [positions[: layout.links]]
    if layout.placed:
        groups.append(positions[layout.means])
    columns = []
    for group in groups:
        links = layout.split(group)
        columns += [links.to_relay, links.to_base[None, :], links.backhaul[:, None]]
    queues = positions[layout.held].reshape(layout.places, layout.depth)[-layout.relays :]
    columns += [bucket[:, None] for bucket in queues.T]
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


class SharedNetwork(nn.Module):
    """Embeds each pair of a relay and a user, and scores each action from the pairs that it uses.

    It knows which users and which relay an action has, but nothing of rates or buffers.
    """

    def __init__(self, scenario: Scenario, width: int) -> None:
        super().__init__()
        self.latent_dim_pi = len(scenario.actions)
        self.latent_dim_vf = width
        self.inputs = torch.as_tensor(inputs_of_pairs(scenario))
        relays, users, size = self.inputs.shape
        self.modes = torch.as_tensor(scenario.actions.modes - 1, dtype=torch.long)
        self.uses = torch.zeros(len(scenario.actions), relays, users)
        for number, action in enumerate(scenario.actions):
            if action.mode == 1:  # straight to the base station, so all relays count alike
                self.uses[number, :, list(action.users)] = 1 / relays
            elif action.users:
                self.uses[number, action.relay, list(action.users)] = 1
            else:
                self.uses[number, action.relay] = 1 / users

        self.embed = mlp(size, width, width)
        self.of_mode = nn.Embedding(3, width)
        self.of_cell = nn.Linear(width, width)
        self.score = nn.Linear(width, 3)  # for each mode
        self.critic = mlp(size, width, width)

    def forward(self, obs: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(obs), self.forward_critic(obs)

    def forward_actor(self, obs: Tensor) -> Tensor:
        pairs = self.embed(obs[:, self.inputs]).flatten(1, 2)
        cell = self.of_cell(pairs.mean(dim=1, keepdim=True))
        hidden = torch.relu(self.uses.flatten(1) @ pairs + cell + self.of_mode(self.modes))
        return self.score(hidden)[:, torch.arange(len(self.modes)), self.modes]

    def forward_critic(self, obs: Tensor) -> Tensor:
        return torch.relu(self.critic(obs[:, self.inputs]).mean(dim=(1, 2)))


class SharedPolicy(MaskableActorCriticPolicy):
    """MaskablePPO's policy, with a `SharedNetwork`. marc-env passes it the `scenario`."""

    def __init__(self, *arguments: Any, scenario: Scenario, width: int = 32, **more: Any) -> None:
        self.scenario = scenario
        self.width = width
        more["ortho_init"] = False
        super().__init__(*arguments, **more)
        self.action_net = nn.Identity()  # the network gives the logits itself

    def _build_mlp_extractor(self) -> None:
        self.mlp_extractor = SharedNetwork(self.scenario, self.width)  # type: ignore[assignment]
