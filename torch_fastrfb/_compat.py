"""Private names of torch and Lightning, behind functions that say what each is needed for.

Three kinds stand elsewhere: the ``torch._foreach`` functions in ``optim/vector.py``, a module's
tables of parameters, buffers and hooks in ``optim/_averaging``, and an autograd node's name.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch._compile import _disable_dynamo
from torch.nn.utils.parametrizations import _SpectralNorm
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.utils import _python_dispatch, _pytree

F = TypeVar("F", bound=Callable[..., Any])

_WRAPPED = ("_orig_mod", "_forward_module")
"""Where torch.compile and Fabric keep a module."""
DispatchMode: Any = _python_dispatch.TorchDispatchMode
"""The base of a context that sees every operation."""


def never_compiled(function: F) -> F:
    """Do as ``torch.compiler.disable`` does, without importing the compiler until it is used."""
    return _disable_dynamo(function)  # type: ignore[return-value]


def copy_each(targets: list[Tensor], sources: list[Tensor]) -> None:
    """Copy tensors of one device and dtype with one launch."""
    torch._foreach_copy_(targets, sources)


def is_tracing() -> bool:
    """Whether ``make_fx`` is tracing."""
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None


def recording() -> bool:
    """Return whether a CUDA graph is being captured, or ``make_fx`` is tracing."""
    if is_tracing():
        return True
    accelerator = torch.accelerator.current_accelerator()
    module = accelerator and torch.get_device_module(accelerator)
    capturing = getattr(module, "is_current_stream_capturing", None)
    return capturing is not None and _has_driver(capturing) and capturing()


@functools.cache
def _has_driver(query: Callable[[], bool]) -> bool:
    """Try a query once. Without a driver, every call would search for one anew."""
    try:
        query()
    except RuntimeError:
        return False
    return True


def untraced() -> AbstractContextManager[Any]:
    """Within the block ``make_fx`` records nothing, so new tensors are constants of its trace."""
    if not is_tracing():
        return nullcontext()
    from torch.fx.experimental.proxy_tensor import disable_proxy_modes_tracing

    return disable_proxy_modes_tracing()


def assert_on_device(condition: Tensor, message: str) -> None:
    """Fail when the device finds ``condition`` false, without waiting for it."""
    torch._assert_async(condition, message)


@contextmanager
def ungraphed(modules: Iterable[nn.Module]) -> Iterator[None]:
    """Let modules that went through ``make_graphed_callables`` run their own ``forward``."""
    graphed = {
        module: vars(module).pop("forward")
        for module in modules
        if getattr(vars(module).get("forward"), "__module__", None) == "torch.cuda.graphs"
    }
    try:
        yield
    finally:
        for module, forward in graphed.items():
            vars(module)["forward"] = forward


def compile_errors() -> tuple[Any, Any]:
    """Return what ``torch.compile`` raises when it fails, and when it has recompiled too often."""
    from torch._dynamo.exc import FailOnRecompileLimitHit, TorchDynamoException

    return TorchDynamoException, FailOnRecompileLimitHit


def composable_modules() -> list[nn.Module]:
    """Return the modules that FSDP2 and its relatives manage."""
    from torch.distributed._composable_state import _module_state_mapping

    return list(_module_state_mapping)


def version(tensor: Tensor) -> int | None:
    """Count the in-place changes of a tensor, or return None if they are not tracked."""
    return None if tensor.is_inference() else tensor._version


def gradient_hooks(param: Tensor) -> dict[int, Any] | None:
    """Return the live table of the hooks that ``Tensor.register_hook`` added."""
    return param._backward_hooks


def backward_keeps_graph() -> bool:
    """Whether the running backward has ``retain_graph=True``."""
    return torch._C._autograd._get_current_graph_task_keep_graph()


def backward_will_run(node: Any) -> bool:
    """Whether the running backward includes an autograd node."""
    return torch._C._will_engine_execute_node(node)


def is_reentrant_checkpoint(node: Any) -> bool:
    """Whether an autograd node is that of ``checkpoint(use_reentrant=True)``."""
    if type(node).__name__ != "CheckpointFunctionBackward":
        return False
    # Other functions of this name take their parameters as inputs, and are harmless.
    inputs = (getattr(child, "variable", None) for child, _ in node.next_functions)
    return hasattr(node, "tensor_indices") or not any(isinstance(x, nn.Parameter) for x in inputs)


def is_ddp_sink(node: Any) -> bool:
    """Whether an autograd node is DDP's, for a static graph or for unused parameters."""
    return type(node).__name__ == "_DDPSinkBackward"


@contextmanager
def repeatable(nodes: Iterable[Any]) -> Iterator[None]:
    """Let compiled autograd nodes run with ``retain_graph=True``.

    Their backward may overwrite the tensors that it saved, so it is handed copies. Where that
    cannot be arranged, torch raises an error that names ``donated_buffer=False`` as the remedy.
    """
    donors = [node for node in nodes if _donates(node)]
    if not donors or not all(map(_hands_out_copies, donors)):
        yield
        return
    from torch._functorch import config

    with config.patch(donated_buffer=False):
        yield


def _donates(node: Any) -> bool:
    metadata = getattr(getattr(node, "_forward_cls", None), "metadata", None)
    return bool(getattr(metadata, "bw_donated_idxs", None))


def _hands_out_copies(node: Any) -> bool:
    def copy(saved: Tensor) -> Tensor:
        if not backward_keeps_graph():
            return saved
        storage = saved.untyped_storage().clone()  # a kernel expects the very same strides
        return saved.new_empty(0).set_(storage, saved.storage_offset(), saved.shape, saved.stride())

    if not getattr(node, "hands_out_copies", False):
        try:
            for saved in node._raw_saved_tensors:
                saved.register_hooks(Tensor.detach, copy)
        except (AttributeError, RuntimeError):  # a tensor has hooks of the user's
            return False
        node.hands_out_copies = True
    return True


def power_iterations(module: nn.Module) -> dict[Any, list[str]]:
    """Return the spectral norms whose u and v this very module keeps, with those buffers' names."""
    if isinstance(module, _SpectralNorm):
        return {module: [name for name, _ in module.named_buffers()]}
    norms = (hook for hook in module._forward_pre_hooks.values() if isinstance(hook, SpectralNorm))
    return {norm: [f"{norm.name}_u", f"{norm.name}_v"] for norm in norms}


def forward_hooks(module: nn.Module) -> tuple[dict[int, Any], dict[int, Any]]:
    """Return the live tables of a module's hooks that run before its forward, and after it."""
    return module._forward_pre_hooks, module._forward_hooks


@contextmanager
def without_global_hooks() -> Iterator[None]:
    """Keep the hooks that run around every module's forward from running, for a block."""
    tables = nn.modules.module._global_forward_pre_hooks, nn.modules.module._global_forward_hooks
    kept = [dict(table) for table in tables]
    for table in tables:
        table.clear()
    try:
        yield
    finally:
        for table, hooks in zip(tables, kept, strict=True):
            table.update(hooks)


def is_wrapper(module: nn.Module) -> bool:
    """Whether a module only distributes or compiles the one inside it."""
    kinds = nn.DataParallel, nn.parallel.DistributedDataParallel
    return isinstance(module, kinds) or any(hasattr(module, name) for name in _WRAPPED)


def map_tensors(function: Callable[[Tensor], Tensor], nested: Any) -> Any:
    """Apply ``function`` to each tensor within lists, tuples and dicts."""
    return _pytree.tree_map_only(Tensor, function, nested)


def tensors_in(nested: Any) -> list[Tensor]:
    """Return the tensors within lists, tuples and dicts."""
    return [leaf for leaf in _pytree.tree_leaves(nested) if isinstance(leaf, Tensor)]


def flatten(nested: Any) -> tuple[list[Any], Callable[[list[Any]], Any], object]:
    """Return what lies within lists, tuples and dicts, a way to put it back, and the structure."""
    leaves, structure = _pytree.tree_flatten(nested)
    return leaves, structure.unflatten, structure


def unwrapped(optimizer: Any) -> Any:
    """Return the optimizer inside a wrapper of Lightning's or Fabric's, or else the one given."""
    return getattr(optimizer, "optimizer", optimizer)


def logs_this_step(trainer: Any) -> bool:
    """Whether Lightning will pass the current batch's metrics to its loggers."""
    return trainer._logger_connector.should_update_logs


def log_metrics(trainer: Any, metrics: dict[str, float]) -> None:
    """Hand metrics to Lightning's loggers now, with the step and the epoch that ``log`` gives."""
    trainer._logger_connector.log_metrics(metrics)


def logged_step(trainer: Any) -> int:
    """Return the step under which Lightning logs the current batch's metrics."""
    return trainer.fit_loop.epoch_loop._batches_that_stepped


def is_compiled_in_place(module: nn.Module) -> bool:
    """Whether ``module.compile()`` was called, after which its hooks are compiled along."""
    return module._compiled_call_impl is not None


def step_interval(saver: Any) -> int:
    """Return the steps between a ModelCheckpoint's saves: 0 if it goes by epochs, 1 if by time."""
    return saver._every_n_train_steps if saver._train_time_interval is None else 1


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed. The CPU's allocator only says so in its message."""
    return isinstance(error, torch.OutOfMemoryError) or "DefaultCPUAllocator" in str(error)


def end_to_end(tensors: list[Tensor]) -> Tensor:
    """Return the tensors' entries in one flat tensor, without a Python call for each."""
    return torch._utils._flatten_dense_tensors(tensors)
