"""The window of the `human` render mode."""

import logging

import matplotlib.pyplot as plt

from marc_env.support import Array


class Window:
    """A Matplotlib window that shows RGB frames at `fps` frames a second.

    Without a display it logs one warning and shows nothing.
    """

    def __init__(self, frame: Array, fps: float) -> None:
        height, width, _ = frame.shape
        self._pause = 1 / fps
        self._figure = plt.figure(figsize=(width / 100, height / 100), dpi=100)
        axes = self._figure.add_axes((0, 0, 1, 1))
        axes.set_axis_off()
        self._image = axes.imshow(frame)
        self._visible = self._figure.canvas.required_interactive_framework is not None
        if self._visible:
            self._figure.show()
        else:
            logging.getLogger(__name__).warning(
                "Matplotlib has no window to draw in: use render_mode='rgb_array' or `marc render`"
            )

    def show(self, frame: Array) -> None:
        """Display `frame` in place of the last one, and wait for one frame's time."""
        self._image.set_data(frame)
        if self._visible:
            self._figure.canvas.draw_idle()
            self._figure.canvas.start_event_loop(self._pause)

    def close(self) -> None:
        """Close the window."""
        plt.close(self._figure)
