"""The parameters of a large network, without the network."""

import itertools


def stylegan2() -> list[tuple[int, ...]]:
    """Return the shapes of the parameters of both networks of StyleGAN2, at 256×256."""

    def modulated(inputs: int, outputs: int, kernel: int) -> list[tuple[int, ...]]:
        noise_strength = [()] if kernel == 3 else []
        affine = [(inputs, 512), (inputs,)]
        return [(outputs, inputs, kernel, kernel), (outputs,), *affine, *noise_strength]

    mapping: list[tuple[int, ...]] = [(512, 512), (512,)] * 8
    shapes = [*mapping, (512, 4, 4), *modulated(512, 512, 3), *modulated(512, 3, 1)]
    widths = (512, 512, 512, 512, 512, 256, 128)
    for coarse, fine in itertools.pairwise(widths):
        shapes += modulated(coarse, fine, 3) + modulated(fine, fine, 3) + modulated(fine, 3, 1)
        shapes += [
            (fine, fine, 3, 3),
            (fine,),
            (coarse, fine, 3, 3),
            (coarse,),
            (coarse, fine, 1, 1),
        ]
    from_rgb, head = [(128, 3, 1, 1), (128,)], [(512, 8192), (512,), (1, 512), (1,)]
    return [*shapes, *from_rgb, (512, 513, 3, 3), (512,), *head]
