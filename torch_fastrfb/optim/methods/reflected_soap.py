"""ReflectedAdam, with each layer's step whitened."""

from torch_fastrfb.optim.methods.reflected_adam import ReflectedAdam
from torch_fastrfb.optim.registry import register
from torch_fastrfb.optim.whitening import Soap


@register
class ReflectedSOAP(ReflectedAdam):
    """:class:`Reflection` of SOAP's step, with the arguments of :class:`ReflectedAdam`.

    The step is that of :class:`~torch_fastrfb.optim.Soap`, whose options it takes too. The
    reflection grows slowly, since it slows the start of a run.

    It also loads the checkpoints of torch's Adam and AdamW.

    Example:
        >>> G = torch.nn.Linear(2, 3)
        >>> opt = ReflectedSOAP(G.parameters(), lr=2e-4, betas=(0.5, 0.999)).keep_average(G)
        >>> G(torch.randn(8, 2)).mean().backward()
        >>> opt.step()
        >>> generator_to_use = averaged_copy(G)
    """

    scaling = Soap()
    _ramp = 75
    _always_stored = ("reach",)
