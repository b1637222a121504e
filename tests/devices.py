"""The devices that tests run on, and graphs on each."""

from unittest import mock

import torch
from torch.fx.experimental import proxy_tensor

DEVICES = ["cpu", *["cuda"] * torch.cuda.is_available()]


def seed(number):
    """Seed every device. torch.manual_seed would also take a stack trace for each absent kind."""
    torch.default_generator.manual_seed(number)
    if "cuda" in DEVICES:
        torch.cuda.manual_seed_all(number)


def bare_traces():
    """Within this block, make_fx does not describe each value by a fake tensor.

    That is most of its time, and only a compiler reads them.
    """

    def nothing(*_, **__):
        return None

    return mock.patch.object(proxy_tensor, "extract_val", nothing)


class Graph:
    """Calls a function as a user of CUDA graphs would: directly at first, and then by replays."""

    def __init__(self, function, device, warm_up=1):
        self.function, self.device, self.left, self.replay = function, device, warm_up, None

    def __call__(self):
        if self.replay is not None:
            self.replay()
        elif self.device == "cpu":
            self._on_a_cpu()
        else:
            self._on_a_gpu()
        self.left -= 1

    def _on_a_cpu(self):
        if self.left:
            self.function()
            return

        def without_a_result():
            self.function()

        with bare_traces():
            trace = proxy_tensor.make_fx(without_a_result)()  # which runs it too
        self.replay = torch.no_grad()(trace)

    def _on_a_gpu(self):
        if self.left:
            side = torch.cuda.Stream()
            side.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(side):
                self.function()
            torch.cuda.current_stream().wait_stream(side)
            return
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            self.function()
        self.replay = graph.replay
        self.replay()
