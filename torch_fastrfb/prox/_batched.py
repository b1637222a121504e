"""Applying a prox to many tensors in a few kernels.

On an accelerator a launch costs more than the arithmetic of a small tensor. So the tensors are
packed into one, which the prox sees once. On a CPU, and under ``torch.compile``, they are not.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_fastrfb.prox._blocks import Blockwise, block_dims
from torch_fastrfb.prox.base import Conjugate, Prox, Scalar, is_built_in

_FREE_PADDING = 1 << 20
"""A padded batch may hold this many elements, or else twice as many as its tensors do."""
_SMALL_PORTION = 1 << 18
"""A portion of this many elements is not split further."""
_ignores_shape = WeakIdKeyDictionary()
"""For each prox of a user's, the verdicts of :func:`_probe` by the shapes that were tried."""
_tables: dict[object, tuple[Tensor, Tensor]] = {}


def worthwhile(parts: Sequence[Tensor]) -> bool:
    """Whether joining these tensors into one would save kernel launches."""
    return len(parts) > 1 and not (parts[0].is_cpu or torch.compiler.is_compiling())


def uniform(values: Sequence[object]) -> bool:
    """Whether the values are all one float, or all the same object."""
    first = values[0]
    if isinstance(first, float):
        return all(isinstance(value, float) and value == first for value in values)
    return all(value is first for value in values)


def elementwise(function: Callable[..., Tensor], *columns: Sequence[Tensor]) -> list[Tensor]:
    """Return ``function`` of the columns' first tensors, then of their second, and so on."""
    if not worthwhile(columns[0]):
        return [function(*tensors) for tensors in zip(*columns, strict=True)]
    packing = _Packing(columns[0], [()] * len(columns[0]))
    return packing.unpack(function(*map(packing.pack, columns)))


def spread(values: Tensor, parts: Sequence[Tensor]) -> list[Tensor]:
    """Return each tensor's entry of ``values``, in a form that one launch can combine with it."""
    if not worthwhile(parts):
        return list(values.unbind())
    packing = _Packing(parts, [()] * len(parts))
    return packing.unpack(packing.pack(values.unbind()))


def portions(*columns: Sequence[Tensor], about: int) -> Iterator[list[list[Tensor]]]:
    """Split parallel lists of tensors into roughly ``about`` portions of similar size.

    Working on one portion at a time bounds the memory of temporaries. A tensor that is larger than
    a portion is cut into views.
    """
    limit = max(_SMALL_PORTION, sum(part.numel() for part in columns[0]) // about)
    rows: list[Sequence[Tensor]] = []
    size = 0
    for tensors in zip(*columns, strict=True):
        pieces: Iterable[Sequence[Tensor]] = [tensors]
        if (first := tensors[0]).numel() > limit:
            cuts = -(-first.numel() // limit)
            # A cut along the outermost dim leaves dense pieces, which multi-tensor kernels need.
            dims = _by_stride(first, set(range(first.ndim)))
            dim = max(dims, key=lambda dim: min(first.shape[dim], cuts))
            pieces = zip(*(tensor.chunk(cuts, dim) for tensor in tensors), strict=True)
        for row in pieces:
            if rows and size + row[0].numel() > limit:
                yield list(map(list, zip(*rows, strict=True)))
                rows, size = [], 0
            rows.append(row)
            size += row[0].numel()
    yield list(map(list, zip(*rows, strict=True)))


def apply(proxes: Sequence[Prox], parts: Sequence[Tensor], steps: Sequence[Scalar]) -> list[Tensor]:
    """Return each tensor's prox."""
    if not (worthwhile(parts) and uniform(proxes)):
        return [proxes[i](part, steps[i]) for i, part in enumerate(parts)]
    results: dict[int, Tensor] = {}
    for indices, batch in _batches(proxes[0], parts):
        found = batch.apply([parts[i] for i in indices], [steps[i] for i in indices])
        results.update(zip(indices, found, strict=True))
    return [results[i] if i in results else proxes[0](x, steps[i]) for i, x in enumerate(parts)]


def block_means(proxes: Sequence[Prox], scales: Sequence[Tensor]) -> list[Tensor]:
    """Return each tensor's ``block_mean``, or that repeated to the tensor's shape."""
    results: dict[int, Tensor] = {}
    if worthwhile(scales) and uniform(proxes) and not proxes[0].separable:
        for indices, batch in _batches(proxes[0], scales):
            results.update(zip(indices, batch.means([scales[i] for i in indices]), strict=True))
    return [results[i] if i in results else proxes[i].block_mean(x) for i, x in enumerate(scales)]


def along(proxes: Sequence[Prox], grads: Sequence[Tensor]) -> list[Tensor]:
    """Return each gradient's ``_along``."""
    results: dict[int, Tensor] = {}
    if worthwhile(grads) and uniform(proxes) and proxes[0]._flat:
        for indices, batch in _batches(proxes[0], grads):
            results.update(zip(indices, batch.along([grads[i] for i in indices]), strict=True))
    return [results[i] if i in results else proxes[i]._along(g) for i, g in enumerate(grads)]


class _Packing:
    """Tensors laid end to end, each in the order of its memory but with ``inner`` dims last."""

    def __init__(self, parts: Sequence[Tensor], inner: Sequence[Sequence[int]]) -> None:
        self.parts = parts
        self.orders = [
            [*_by_stride(part, set(range(part.ndim)) - set(last)), *last]
            for part, last in zip(parts, inner, strict=True)
        ]

    def pack(self, tensors: Sequence[Tensor]) -> Tensor:
        triples = zip(tensors, self.parts, self.orders, strict=True)
        return torch.cat([t.expand_as(like).permute(by).reshape(-1) for t, like, by in triples])

    def unpack(self, packed: Tensor) -> list[Tensor]:
        """Return tensors laid out as the originals, or multi-tensor kernels would not take them."""
        pieces = packed.contiguous().view(-1).split([part.numel() for part in self.parts])
        found = []
        for piece, like, by in zip(pieces, self.parts, self.orders, strict=True):
            inverse = [by.index(dim) for dim in range(like.ndim)]
            result = piece.view([like.shape[dim] for dim in by]).permute(inverse)
            dense = like.permute(by).is_contiguous()
            found.append(result if dense else torch.empty_like(like).copy_(result))
        return found


def _by_stride(part: Tensor, dims: set[int]) -> list[int]:
    return sorted(sorted(dims), key=part.stride().__getitem__, reverse=True)


class _Batch(_Packing):
    """Tensors that end in the same ``shape``, as rows of one tensor of that shape.

    A separable prox takes all rows as they are. Any other is mapped over them.
    """

    def __init__(self, prox: Prox, parts: Sequence[Tensor], shape: Sequence[int]) -> None:
        super().__init__(parts, [range(part.ndim - len(shape), part.ndim) for part in parts])
        self.prox, self.shape = prox, (-1, *shape)

    def rows(self, tensors: Sequence[Tensor]) -> Tensor:
        return self.pack(tensors).view(self.shape)

    def steps(self, steps: Sequence[Scalar]) -> Scalar:
        if uniform(steps) and not (isinstance(steps[0], Tensor) and steps[0].ndim):
            return steps[0]
        return self.rows([torch.as_tensor(step).to(self.parts[0]) for step in steps])

    def apply(self, parts: Sequence[Tensor], steps: Sequence[Scalar]) -> list[Tensor]:
        x, step = self.rows(parts), self.steps(steps)
        if self.prox.separable:
            return self.unpack(self.prox(x, step))
        mapped = 0 if isinstance(step, Tensor) and step.ndim else None
        return self.unpack(torch.vmap(self.prox, (0, mapped))(x, step))

    def means(self, scales: Sequence[Tensor]) -> list[Tensor]:
        means = torch.vmap(lambda scale: self.prox.block_mean(scale).expand_as(scale))
        return self.unpack(means(self.rows(scales)))

    def along(self, grads: Sequence[Tensor]) -> list[Tensor]:
        return self.unpack(torch.vmap(self.prox._along)(self.rows(grads)))


class _Padded(_Batch):
    """The blocks of a :class:`Blockwise` prox, as rows that are padded to the longest."""

    def __init__(self, prox: Prox, core: Blockwise, parts: Sequence[Tensor]) -> None:
        plans = [_blocks_in_memory(core, part) for part in parts]
        _Packing.__init__(self, parts, [order for order, _ in plans])
        self.prox = core.by_rows() if prox is core else Conjugate(core.by_rows())
        self.padding, self.size = core.padding, sum(part.numel() for part in parts)
        sizes = tuple(size for _, size in plans)
        longest = max(width for _, width, _ in sizes)
        self.shape, self.index = (-1, longest), None
        if any((width, stride) != (longest, 1) for _, width, stride in sizes):
            starts, self.lengths, strides = _rows(sizes, parts[0].device)
            column = torch.arange(longest, device=parts[0].device)
            # The slot after the last tensor supplies the padding, and takes it back.
            self.index = torch.where(column < self.lengths, starts + column * strides, self.size)

    def rows(self, tensors: Sequence[Tensor], padding: float = 0.0) -> Tensor:
        if self.index is None:
            return super().rows(tensors)
        return torch.nn.functional.pad(self.pack(tensors), (0, 1), value=padding)[self.index]

    def unpack(self, packed: Tensor) -> list[Tensor]:
        if self.index is not None:
            packed = packed.new_empty(self.size + 1).index_put_((self.index,), packed)[:-1]
        return super().unpack(packed)

    def apply(self, parts: Sequence[Tensor], steps: Sequence[Scalar]) -> list[Tensor]:
        step = self.steps(steps)
        step = step[:, :1] if isinstance(step, Tensor) and step.ndim else step
        return self.unpack(self.prox(self.rows(parts, self.padding), step))

    def means(self, scales: Sequence[Tensor]) -> list[Tensor]:
        return self.unpack(self._row_means(self.rows(scales)))

    def along(self, grads: Sequence[Tensor]) -> list[Tensor]:
        rows = self.rows(grads)
        return self.unpack(rows - self._row_means(rows))

    def _row_means(self, rows: Tensor) -> Tensor:
        lengths = rows.shape[1] if self.index is None else self.lengths
        return (rows.sum(1, keepdim=True) / lengths).expand_as(rows)


def _blocks_in_memory(core: Blockwise, part: Tensor) -> tuple[list[int], tuple[int, int, int]]:
    """Return an order of the dims in which those of a block are adjacent, and three sizes.

    The sizes are the products of the dims before a block's, of a block's, and of those after.
    """
    order, dims = _by_stride(part, set(range(part.ndim))), block_dims(core.dim, part.ndim)
    first = min((order.index(dim) for dim in dims), default=0)
    after = [dim for dim in order[first:] if dim not in dims]
    runs = order[:first], [dim for dim in order if dim in dims], after
    outer, width, inner = (math.prod(part.shape[dim] for dim in run) for run in runs)
    return [dim for run in runs for dim in run], (outer, width, inner)


def _rows(sizes: Sequence[tuple[int, int, int]], device: torch.device) -> Sequence[Tensor]:
    """Return columns of each block's start, length and stride among the packed tensors.

    The host describes each tensor, and the device works out its blocks.
    """
    described, start, rows = [], 0, 0
    for outer, width, inner in sizes:
        described.append((outer * inner, start, rows, width, inner))
        start, rows = start + outer * width * inner, rows + outer * inner
    table = _uploaded(tuple(described), device)
    by_row = table[:, 1:].repeat_interleave(table[:, 0], dim=0, output_size=rows)
    origin, first_row, length, stride = by_row.split(1, dim=1)
    row = torch.arange(rows, device=device)[:, None] - first_row
    return origin + row // stride * length * stride + row % stride, length, stride


def _uploaded(rows: tuple[tuple[int, ...], ...], device: torch.device) -> Tensor:
    """Return a small table of integers on ``device``, uploading it only the first time.

    The upload does not wait for the device, and a graph that captured it repeats it. Either may
    read the host's copy later, so both copies are kept.
    """
    if (rows, device) in _tables:
        return _tables[rows, device][1]
    with torch.inference_mode(False):
        on_host = torch.tensor(rows, device="cpu")
        table = on_host.to(device, non_blocking=True)
    if type(table) is Tensor and not table.is_meta:
        _tables[rows, device] = on_host, table
    return table


def _width(core: Blockwise, part: Tensor) -> int:
    return math.prod(part.shape[dim] for dim in block_dims(core.dim, part.ndim))


def _batches(prox: Prox, parts: Sequence[Tensor]) -> Iterator[tuple[list[int], _Batch]]:
    """Yield the tensors that can go together. Any that are left out go one at a time."""
    filled = [index for index, part in enumerate(parts) if part.numel()]
    core = prox.primal if isinstance(prox, Conjugate) else prox
    if is_built_in(prox) and isinstance(core, Blockwise) and core._pads:
        for indices in _similar_widths({i: _width(core, parts[i]) for i in filled}, parts):
            yield indices, _Padded(prox, core, [parts[i] for i in indices])
    elif is_built_in(prox) or (prox.separable and _probe(prox, parts)):
        alike = defaultdict(list)
        for index in filled:
            alike[_row_shape(prox, parts[index])].append(index)
        for shape, indices in alike.items():
            if len(indices) > 1:
                yield indices, _Batch(prox, [parts[i] for i in indices], shape)


def _row_shape(prox: Prox, part: Tensor) -> tuple[int, ...]:
    """Return the dims against which a separable prox's own tensors broadcast."""
    return tuple(part.shape[part.ndim - _held_dims(prox) :] if prox.separable else part.shape)


def _held_dims(value: object) -> int:
    if isinstance(value, Prox):
        return max(map(_held_dims, vars(value).values()), default=0)
    return value.ndim if isinstance(value, Tensor) else 0


def _similar_widths(widths: dict[int, int], parts: Sequence[Tensor]) -> Iterator[list[int]]:
    """Split tensors, widest blocks first, wherever padding would waste too much memory."""
    batch: list[int] = []
    rows = size = 0
    for index in sorted(widths, key=lambda index: -widths[index]):
        own = parts[index].numel()
        rows, size = rows + own // widths[index], size + own
        if batch and rows * widths[batch[0]] > max(2 * size, _FREE_PADDING):
            yield batch
            batch, rows, size = [], own // widths[index], own
        batch.append(index)
    if batch:
        yield batch


def _probe(prox: Prox, parts: Sequence[Tensor]) -> bool:
    """Try once, on the CPU, whether a user's separable prox gives the same result when packed.

    It need not: a triangular mask is separable, and so is a prox that spares vectors.
    """
    shapes = tuple(dict.fromkeys(part.shape for part in parts if part.numel()))
    verdicts = _ignores_shape.setdefault(prox, {})
    if shapes not in verdicts:
        try:
            verdicts[shapes] = not _held_dims(prox) and _same_when_packed(prox.to("cpu"), shapes)
        except Exception:  # whatever the reason, one tensor at a time is always right
            verdicts[shapes] = False
    return verdicts[shapes]


def _same_when_packed(prox: Prox, shapes: Sequence[torch.Size]) -> bool:
    """Try whether a prox ignores shapes. A trial in which it does nothing proves nothing."""
    stream, acted = torch.Generator().manual_seed(0), False
    for shape in shapes:
        x = torch.randn(shape, generator=stream, dtype=torch.float64).mul(3).sinh()
        alone, packed = prox(x, 0.5), prox(torch.cat([x.flatten()] * 2), 0.5).view(2, *shape)
        if not torch.allclose(packed, alone, rtol=1e-15, atol=0):
            return False
        acted |= not torch.allclose(alone, x, rtol=1e-12, atol=0)
    return acted
