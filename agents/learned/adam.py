"""torch's Adam, without the import of torch's compiler."""

import inspect

import torch

_ADAM = torch.optim.Adam


class EagerAdam(torch.optim.Adam):
    """torch's Adam optimiser, without its guards against `torch.compile`, which no run uses.

    The first guard that is met imports the compiler, and that takes almost as long as torch itself.
    """

    add_param_group = inspect.unwrap(_ADAM.add_param_group)
    load_state_dict = inspect.unwrap(_ADAM.load_state_dict)
    state_dict = inspect.unwrap(_ADAM.state_dict)
    zero_grad = inspect.unwrap(_ADAM.zero_grad)
    step = torch.no_grad()(inspect.unwrap(_ADAM.step))
