"""ReflectedAdam, with each layer's step whitened."""

from torch_fastrfb.optim.methods.reflected_adam import ReflectedAdam
from torch_fastrfb.optim.registry import register
from torch_fastrfb.optim.whitening import FirstSoap


@register
class ReflectedSOAP(ReflectedAdam):
    """:class:`Reflection` of SOAP's step, with the arguments of :class:`ReflectedAdam`.

    Each weight's step is evened out in the eigenbases of its gradients, which are kept in float32
    or better and refreshed every 20 steps. A side gets a basis only if it is at most 2,048 long
    and the basis has at most four times the weight's entries, so the long side of an embedding
    has none. The reflection grows slowly, since it slows the start of a run.

    It also loads the checkpoints of torch's Adam and AdamW.

    Example:
        >>> G = torch.nn.Linear(2, 3)
        >>> opt = ReflectedSOAP(G.parameters(), lr=2e-4, betas=(0.5, 0.999)).keep_average(G)
        >>> G(torch.randn(8, 2)).mean().backward()
        >>> opt.step()
        >>> generator_to_use = averaged_copy(G)
    """

    scaling = FirstSoap()
    _ramp = 75
