"""Network arithmetic that works on both torch's tensors and NumPy's arrays.

An update needs torch, for the gradients. Choosing actions does not, and on batches this small a
call to NumPy costs a fraction of one to torch. Each function here returns a tensor for a tensor,
and an array for an array. The batch is on the last axis, which is the fast one.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from marc_env.cell.layout import LN2
from marc_env.support import elementwise

Values = Any  # a tensor or an array

_EXP_CUT = 80  # of an exponent: float32 ends at about e^88, and exp is slow where it underflows


def library_of(values: Values) -> Any:
    """Return the module `numpy` for an array and `torch` for a tensor."""
    return np if isinstance(values, np.ndarray) else torch


def like(values: Values, other: Values) -> Values:
    """Return `other` as an array if `values` is an array, and as a tensor if it is a tensor.

    On the CPU the result is a view, so it is never stale.
    """
    if not isinstance(values, np.ndarray):
        return torch.as_tensor(other, device=values.device)
    return other.numpy(force=True) if isinstance(other, Tensor) else other


def affine(weight: Tensor, shift: Tensor, values: Values) -> Values:
    """Return weight @ values + shift, (inputs, batch) → (outputs, batch)."""
    if isinstance(values, np.ndarray):
        result = like(values, weight) @ values
        result += like(values, shift).reshape(-1, 1)
        return result
    return torch.addmm(shift.view(-1, 1), weight, values)


def through(network: nn.Sequential, inputs: Values) -> Values:
    """Apply a network of linear layers and tanh to `inputs`, (inputs, …) → (outputs, …)."""
    values = inputs.reshape(len(inputs), -1)
    for layer in network:
        if isinstance(layer, nn.Linear):
            values = affine(layer.weight, layer.bias, values)
        elif isinstance(values, np.ndarray):
            values = _tanh(values, scratch=values)
        else:
            values = _Tanh.apply(values)
    return values.reshape(-1, *inputs.shape[1:])


def _tanh(values: Values, scratch: Values = None) -> Values:
    """Return an array's tanh by the faster method on this processor. It may overwrite `scratch`."""
    return elementwise.tanh(values) if elementwise.is_faster(values) else np.tanh(values, scratch)


class _Tanh(torch.autograd.Function):
    """A differentiable tanh that computes with `_tanh`. torch's can take several times as long."""

    @staticmethod
    def forward(ctx: Any, values: Tensor) -> Tensor:
        """Return tanh of the values, and save it for the gradient."""
        result = like(values, _tanh(values.numpy(force=True)))
        ctx.save_for_backward(result)
        return result

    @staticmethod
    def backward(ctx: Any, output_gradient: Tensor) -> Tensor:
        """Return the gradient in the inputs, given the gradient in the outputs."""
        return torch.ops.aten.tanh_backward(output_gradient, *ctx.saved_tensors)


def log1p(values: Values) -> Values:
    """Return ln(1 + x) for each element of an array or a tensor."""
    if elementwise.is_faster(values):
        return elementwise.log2_1p(values) * LN2
    return library_of(values).log1p(values)


def expm1(values: Values) -> Values:
    """Return e^x − 1 for each element of an array or a tensor."""
    if elementwise.is_faster(values):
        return elementwise.exp2_m1(values / LN2)
    return library_of(values).expm1(values)


def sigmoid(values: Values) -> Values:
    """Return 1 / (1 + e^−x) for each element of an array or a tensor."""
    if isinstance(values, np.ndarray):
        return 1 / (1 + np.exp(np.minimum(-values, _EXP_CUT)))
    return values.sigmoid()


def softplus(values: Values) -> Values:
    """Return ln(1 + e^x) for each element of an array or a tensor."""
    if isinstance(values, np.ndarray):
        return np.logaddexp(values, np.float32(0))
    return nn.functional.softplus(values)


def softmax(values: Values) -> Values:
    """Return the softmax of an array or a tensor along its first axis."""
    if isinstance(values, np.ndarray):
        weights = np.exp(np.maximum(values - values.max(0), -_EXP_CUT))
        return weights / weights.sum(0)
    return values.softmax(0)
