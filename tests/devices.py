"""The devices that tests run on, and graphs on each."""

import torch
from torch.fx.experimental.proxy_tensor import make_fx

DEVICES = ["cpu", *["cuda"] * torch.cuda.is_available()]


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
        else:  # tracing runs it too
            self.replay = torch.no_grad()(make_fx(lambda: (self.function(), None)[1])())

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
