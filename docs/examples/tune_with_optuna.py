"""Tune PPO with Optuna, and stop poor trials early by their learning curves.

    python tune_with_optuna.py

A trial is judged on validation channels alone. The command that this prints trains the winner with
other seeds, and scores it on channels that no trial has met.
"""

from typing import Any

import optuna
import torch
from stable_baselines3 import PPO

import agents
import marc_env

ENV = "SmallBuffer-v0"
ENVS = 64
STEPS = 100_000
TRIALS = 20
POINTS = 8  # of a trial's learning curve
FIRST_SEED = 1000  # a benchmark's seeds start at 0


def make_model(env: Any, seed: int, hyperparameters: dict[str, Any]) -> PPO:
    """Make the model that both a trial and the final benchmark train."""
    fixed: dict[str, Any] = {"n_steps": 32, "batch_size": 512, "n_epochs": 2}
    vec_env = agents.MarcVecEnv(env, full_infos=False)
    return PPO("MlpPolicy", vec_env, seed=seed, device="cpu", **fixed | hyperparameters)


def objective(trial: optuna.Trial) -> float:
    """Train one model, and return its last share of the bound on the validation channels."""
    hyperparameters = {
        "learning_rate": trial.suggest_float("learning_rate", 1e-4, 3e-2, log=True),
        "gamma": trial.suggest_float("gamma", 0.8, 0.999),
        "gae_lambda": trial.suggest_float("gae_lambda", 0.3, 1.0),
    }

    def report_or_prune(point: dict[str, float]) -> None:
        trial.report(point["benchmark/share_of_bound"], int(point["steps"]))
        if point["steps"] < STEPS and trial.should_prune():
            raise optuna.TrialPruned

    scenario = marc_env.make_scenario(ENV)
    env = marc_env.MarcVectorEnv(ENVS, scenario)
    model = make_model(env, FIRST_SEED + trial.number, hyperparameters)
    callback = agents.ScoreCallback(scenario, every=STEPS // POINTS, on_point=report_or_prune)
    model.learn(STEPS, callback=callback)
    return callback.curve[-1]["benchmark/share_of_bound"]


def tune() -> optuna.Study:
    """Run the trials. After a quarter of its steps, one that is below the median is stopped."""
    study = optuna.create_study(
        direction="maximize",
        sampler=optuna.samplers.TPESampler(seed=0),
        pruner=optuna.pruners.MedianPruner(n_startup_trials=3, n_warmup_steps=STEPS // 4),
    )
    study.optimize(objective, n_trials=TRIALS)
    return study


def learn(run: agents.Run) -> PPO:
    """Train with the hyperparameters of `--set`, as the `--learner` of `marc benchmark`."""
    model = make_model(run.make_env(ENVS), run.seed, run.hyperparameters)
    return model.learn(run.steps, callback=run.callback())


def final_command(study: optuna.Study) -> str:
    """Return the command that measures the best trial's hyperparameters for a report."""
    values = " ".join(f"--set {name}={value:.3g}" for name, value in study.best_params.items())
    return (
        f"marc benchmark --env {ENV} --learner ppo=tune_with_optuna:learn --steps {STEPS} {values}"
    )


if __name__ == "__main__":
    torch.set_num_threads(1)  # a small network is fastest so
    print(final_command(tune()))
