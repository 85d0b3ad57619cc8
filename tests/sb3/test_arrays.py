"""The quick ways to an action, against torch's and SB3's own."""

import copy
import io

import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

from agents.base import with_clock
from agents.learned.adam import EagerAdam
from agents.learned.agent import LearnedAgent
from agents.learned.checkpoint import model_bytes
from agents.learned.models import build_model
from agents.learned.settings import TrainSettings
from agents.sb3.arrays import through
from agents.sb3.informed import mlp
from agents.sb3.queue_features import describe_places
from marc_env import MarcEnv, Scenario, make_scenario
from marc_env.envs.observation import masks_from
from marc_env.support import elementwise

SCORERS = {
    "paper": (make_scenario("Paper-v0"), {}),
    "no clock": (Scenario(buffer_size=3, csi_accuracy=0.9), {"clock": False}),
    "traffic": (make_scenario("BusyNetwork-v0"), {}),
    "packets": (make_scenario("Deadline-v0", rates=[1, 2], k_relay=1, k_base=1), {}),
    "hidden": (make_scenario("Paper-v0"), {"hyperparameters": {"hidden": 4}}),
}


def shaken(scenario, **settings):
    """A model whose weights are far from their start, where all actions look alike."""
    model = build_model(scenario, TrainSettings(**settings).resolved(), 50)
    for weights in model.policy.parameters():
        weights.data = weights.data + 0.2 * torch.randn_like(weights)
    return model


def observations(scenario, count=200):
    rng = np.random.default_rng(0)
    layout = scenario.layout
    queues = rng.exponential(0.5, (count, layout.places, layout.depth))
    return layout.write(rng.exponential(scenario.mean_snr, (count, layout.links)), queues)


@pytest.mark.parametrize("name", SCORERS)
def test_a_scorer_gives_the_same_with_gradients_and_without(name):
    scenario, settings = SCORERS[name]
    policy = shaken(scenario, **settings).policy
    obs = observations(scenario)
    if settings.get("clock", True):
        obs = with_clock(obs, np.arange(len(obs)))
    inputs = torch.tensor(obs)
    logits = policy.get_distribution(inputs).distribution.logits
    values = policy(inputs)[1]
    assert logits.requires_grad
    assert values.requires_grad
    with torch.no_grad():
        quick = policy.get_distribution(inputs).distribution.logits
        assert torch.allclose(quick, logits, rtol=1e-3, atol=1e-3)
        assert torch.allclose(policy(inputs)[1], values, atol=1e-4)
    assert policy.choose(obs, True).tolist() == logits.argmax(1).tolist()
    assert policy.choose(obs[7:8], True) == logits[7].argmax().item()


@pytest.mark.parametrize("name", ["paper", "traffic", "hidden"])
def test_a_scorer_gives_the_same_on_either_kind_of_processor(name, monkeypatch):
    scenario, settings = SCORERS[name]
    policy = shaken(scenario, **settings).policy
    obs = observations(scenario)
    found = []
    inputs = torch.tensor(with_clock(obs, np.arange(len(obs))))
    for vectorises in (False, True):
        monkeypatch.setattr(elementwise, "_numpy_vectorises", lambda answer=vectorises: answer)
        with torch.no_grad():
            found.append(policy(inputs, deterministic=True))
    torch.testing.assert_close(*found, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("env_id", ["MaxLink-v0", "PacketDeadline-v0"])
def test_with_rates_a_scorer_that_prices_nothing_earns_the_most_that_a_slot_offers(env_id):
    scenario = make_scenario(env_id)
    model = shaken(scenario)
    env = MarcEnv(scenario)
    last = model.policy.pricer[-1]
    last.weight.data.zero_()
    last.bias.data = torch.tensor([-100.0, 0, 0, 0, 0, 0])  # the log-odds of a bit's worth
    agent = LearnedAgent(model, scenario)
    actions = range(len(scenario.actions))
    seen = [env.reset(seed=0)[0].copy()]
    paid = []
    for action in np.random.default_rng(0).choice(actions, 60):
        paid.append([copy.deepcopy(env).step(each)[1] for each in actions])
        seen.append(env.step(action)[0].copy())
    seen = np.array(seen[:-1])
    paid = np.array(paid)
    assert paid.max(axis=1).any()
    for chosen in (agent.predict(seen)[0], [agent.predict(obs)[0] for obs in seen]):
        assert paid[range(len(paid)), chosen] == pytest.approx(paid.max(axis=1))


def test_a_network_has_the_outputs_and_gradients_of_torchs_own_layers():
    torch.manual_seed(0)
    network = mlp(3, 8, 2).double()
    inputs = torch.randn(3, 5, dtype=torch.float64)
    ours = through(network, inputs)
    theirs = network(inputs.T).T
    torch.testing.assert_close(ours, theirs)
    slopes = [torch.autograd.grad(x.sum(), list(network.parameters())) for x in (ours, theirs)]
    torch.testing.assert_close(*slopes)


def test_a_scorer_draws_actions_by_their_chances():
    scenario = make_scenario("Paper-v0")
    policy = shaken(scenario, clock=False).policy
    obs = observations(scenario, 1)
    policy.sharpness.data.fill_(-0.5)
    chances = policy.get_distribution(torch.tensor(obs)).distribution.probs[0].tolist()
    drawn = policy.choose(obs.repeat(20_000, axis=0), False)
    assert np.bincount(drawn, minlength=9) / len(drawn) == pytest.approx(chances, abs=0.01)


def test_each_observation_may_have_its_own_usual_rates():
    scenario = SCORERS["traffic"][0]
    obs = observations(scenario, 6)
    usual = obs[3:, : scenario.links]
    obs = obs[:3]
    together = describe_places(scenario, obs, 0.7, usual).features
    for row in range(3):
        alone = describe_places(scenario, obs[[row]], 0.7, usual[row]).features
        assert together[..., [row]] == pytest.approx(alone, abs=1e-6)


@pytest.mark.parametrize("algo", ["ppo", "maskable_ppo", "a2c", "dqn"])
def test_a_plain_learner_plays_as_its_own_predict_does(algo):
    scenario = make_scenario("Paper-v0")
    model = shaken(scenario, algo=algo)
    obs = observations(scenario)
    masks = {"action_masks": masks_from(scenario, obs)} if algo == "maskable_ppo" else {}
    expected = model.predict(obs, deterministic=True, **masks)[0]
    assert len(set(expected)) > 1
    assert LearnedAgent(model, scenario).predict(obs)[0].tolist() == expected.tolist()


def test_eager_adam_takes_the_steps_of_torchs_own_which_a_saved_model_gets():
    model = shaken(make_scenario("Paper-v0"), algo="ppo")
    loaded = PPO.load(io.BytesIO(model_bytes(model)))
    kinds = type(model.policy.optimizer), type(loaded.policy.optimizer)
    assert kinds == (EagerAdam, torch.optim.Adam)
    before = copy.deepcopy(model.policy.action_net.weight)
    for policy in (model.policy, loaded.policy):
        for _ in range(3):
            policy.optimizer.zero_grad()
            sum(weights.square().sum() for weights in policy.parameters()).backward()
            policy.optimizer.step()
    assert torch.equal(model.policy.action_net.weight, loaded.policy.action_net.weight)
    assert not torch.equal(model.policy.action_net.weight, before)
