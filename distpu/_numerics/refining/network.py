"""Run the network that predicts the error of a spline through contours, in NumPy.

It is a U-Net (Ronneberger, Fischer and Brox, 2015) of four levels, whose cells are 2, 4, 8 and 16 of the
lattice's. The coarse levels see across a plain, and the fine ones between the contours of a steep slope.
On the way down, each level halves the rows and columns. On the way up, each level adds the enlarged result of
the coarser level to its own. There is one residual block at each level in each direction.

Arrays are (row, column, channel), in single precision. `training/` makes the weights. They are stored by
layer, as (inputs, outputs) or (3, 3, inputs, outputs), each with a bias under the name LAYER_bias.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from pathlib import Path

import numpy as np

WIDTHS = (32, 48, 64, 80)  # the number of channels at each level
COARSEST = 2 ** len(WIDTHS)  # a lattice's sides must be multiples of this
# In contour intervals. The two outputs are error / OUTPUT_UNIT and log(standard deviation / OUTPUT_UNIT).
OUTPUT_UNIT = 0.1
WEIGHTS_FILE = Path(__file__).with_name("weights.npz")

_NODES_AT_ONCE = 2048  # of a convolution, so that its sum stays in the processor's cache
# The network gives four nodes at a time, which can leave stripes one cell wide. This filter removes those.
_STRIPE_FILTER = np.array([-1, 4, 10, 4, -1]) / 16
# With this factor, 95% of the errors lie within 1.96 standard deviations, on landscapes that the network was
# not trained on.
_STD_FACTOR = 1.2

Weights = Mapping[str, np.ndarray]


@functools.cache
def load_weights() -> Weights:
    """Read the trained weights, once in each process."""
    with np.load(WEIGHTS_FILE) as stored:
        return {name: stored[name].astype(np.float32) for name in stored.files}


def predict(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Predict the spline's error at each node, and the standard deviation of what is then left.

    Both are (row, column), in contour intervals. Between the nodes they serve as the coefficients of cubic
    B-splines. The network runs once, since a mean over turned copies of the map would gain only 0.2%.
    """
    from scipy.ndimage import correlate1d

    outputs = forward(load_weights(), features)
    for axis in (0, 1):
        outputs = correlate1d(outputs, _STRIPE_FILTER, axis, mode="mirror")
    error = OUTPUT_UNIT * outputs[..., 0]
    std = _STD_FACTOR * OUTPUT_UNIT * np.exp(outputs[..., 1])
    return error, std


def forward(weights: Weights, features: np.ndarray) -> np.ndarray:
    """Run the network, from (row, column, feature) to (row, column, output)."""
    values = features
    values_on_the_way_down = []
    for level in range(len(WIDTHS)):
        values = _mix_channels(weights, f"down{level}", _space_to_depth(values))
        values = _residual_block(weights, f"descend{level}", values)
        values_on_the_way_down.append(values)
    for level in reversed(range(len(WIDTHS))):
        if level < len(WIDTHS) - 1:
            values = values_on_the_way_down[level] + _enlarge(_mix_channels(weights, f"up{level}", values))
        values = _residual_block(weights, f"ascend{level}", values)
    return _depth_to_space(_mix_channels(weights, "out", values))


def _space_to_depth(values: np.ndarray) -> np.ndarray:
    """Turn each square of four nodes into one node with four times the channels."""
    rows, columns, channels = values.shape
    squares = values.reshape(rows // 2, 2, columns // 2, 2, channels).swapaxes(1, 2)
    return squares.reshape(rows // 2, columns // 2, 4 * channels)


def _depth_to_space(values: np.ndarray) -> np.ndarray:
    """Turn each node into a square of four with a quarter of the channels. It undoes `_space_to_depth`."""
    rows, columns, channels = values.shape
    squares = values.reshape(rows, columns, 2, 2, -1).swapaxes(1, 2)
    return squares.reshape(2 * rows, 2 * columns, channels // 4)


def _enlarge(values: np.ndarray) -> np.ndarray:
    """Double the rows and the columns, by bilinear interpolation.

    Each new row is 3/4 of the row that it lies in, and 1/4 of the next nearest. The edge rows are repeated.
    """
    for _ in range(2):  # the rows, and then the columns, which the swap puts in their place
        own = 0.75 * values
        beside = 0.25 * np.concatenate([values[:1], values, values[-1:]])
        halves = np.stack([own + beside[:-2], own + beside[2:]], axis=1)
        values = halves.reshape(-1, *values.shape[1:]).swapaxes(0, 1)
    return values


def _mix_channels(weights: Weights, name: str, values: np.ndarray) -> np.ndarray:
    """Apply a 1 x 1 convolution: x W + bias, for the channels x of each node."""
    mixed = values.reshape(-1, values.shape[-1]) @ weights[name] + weights[f"{name}_bias"]
    return mixed.reshape(*values.shape[:2], -1)


def _residual_block(weights: Weights, name: str, values: np.ndarray) -> np.ndarray:
    """Give x + b(max(a(x), 0)), where a and b are the block's two 3 x 3 convolutions."""
    hidden = _convolve(weights, f"{name}a", values)
    np.maximum(hidden, 0, out=hidden)
    return values + _convolve(weights, f"{name}b", hidden)


def _convolve(weights: Weights, name: str, values: np.ndarray) -> np.ndarray:
    """Apply a 3 x 3 convolution with its bias, with zeros beyond the edges. The kernel is not flipped.

    In a padded array that is laid out row after row, each of the nine nodes under the kernel lies a fixed
    number of entries from the first. So the result is a sum of nine matrix products.
    """
    rows, columns, channels = values.shape
    padded_width = columns + 2
    # There is one more row at the bottom, since the results in the padding's columns read past the end.
    padded = np.zeros((rows + 3, padded_width, channels), np.float32)
    padded[1 : rows + 1, 1:-1] = values
    nodes = padded.reshape(-1, channels)
    total = np.tile(weights[f"{name}_bias"], (rows * padded_width, 1))
    for start in range(0, len(total), _NODES_AT_ONCE):
        part = total[start : start + _NODES_AT_ONCE]
        for row, column in np.ndindex(3, 3):
            first = start + row * padded_width + column
            part += nodes[first : first + len(part)] @ weights[name][row, column]
    return total.reshape(rows, padded_width, -1)[:, :columns]
