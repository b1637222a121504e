"""The private names of torch and Lightning that this library needs.

Each has a fallback, or an error that says what to do. The ``torch._foreach`` functions, which torch
documents despite their names, are otherwise in ``optim/vector.py``.
"""

import functools
import importlib
import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

F = TypeVar("F", bound=Callable[..., Any])
_MISSING: Any = object()


def _find(module: str, path: str, default: Any = _MISSING, purpose: str = "") -> Any:
    try:
        found = importlib.import_module(module)
        for name in path.split("."):
            found = getattr(found, name)
    except (ImportError, AttributeError):
        if default is _MISSING:
            raise _unsupported(f"{module}.{path}", purpose) from None
        return default
    return found


_WRAPPED = ("_orig_mod", "_forward_module")
"""Where torch.compile and Fabric keep a module."""
_tree_map_only = _find("torch.utils._pytree", "tree_map_only", lambda kind, function, tree: tree)


def _unsupported(name: str, purpose: str) -> RuntimeError:
    return RuntimeError(
        f"{purpose} needs {name}, which torch {torch.__version__} lacks; upgrade torch_fastrfb, "
        "or install an earlier torch"
    )


def never_compiled(function: F) -> F:
    """Do as ``torch.compiler.disable`` does, without importing the compiler until it is used."""
    return _find("torch._compile", "_disable_dynamo", torch.compiler.disable)(function)


def eagerly() -> AbstractContextManager[Any]:
    """Within the block, compiled modules run as they were written."""
    return getattr(torch.compiler, "set_stance", nullcontext)("force_eager")


_dispatch_mode = _find("torch", "_C._get_dispatch_mode", lambda key: None)
_TRACING = _find("torch", "_C._TorchDispatchModeKey.PROXY", None)
DispatchMode: Any = _find("torch.utils._python_dispatch", "TorchDispatchMode", object)
"""The base of a context that sees every operation."""


def copy_each(targets: list[Tensor], sources: list[Tensor]) -> None:
    """Copy tensors of one device and dtype with one launch."""
    torch._foreach_copy_(targets, sources)


def is_tracing() -> bool:
    """Whether ``make_fx`` is tracing."""
    return _TRACING is not None and _dispatch_mode(_TRACING) is not None


def untraced() -> AbstractContextManager[Any]:
    """Within the block ``make_fx`` records nothing, so new tensors are constants of its trace."""
    if not is_tracing():
        return nullcontext()
    return _find("torch.fx.experimental.proxy_tensor", "disable_proxy_modes_tracing", nullcontext)()


def assert_on_device(condition: Tensor, message: str) -> None:
    """Fail when the device finds ``condition`` false, without waiting for it."""
    _find("torch", "_assert_async", lambda *_: None)(condition, message)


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
    return (
        _find("torch._dynamo.exc", "TorchDynamoException", RuntimeError),
        _find("torch._dynamo.exc", "FailOnRecompileLimitHit", ()),
    )


def composable_modules() -> list[nn.Module]:
    """Return the modules that FSDP2 and its relatives manage."""
    registry = "torch.distributed._composable_state", "_module_state_mapping"
    return list(_find(*registry, purpose="swapping parameters under FSDP2"))


def version(tensor: Tensor) -> int | None:
    """Count the in-place changes of a tensor, or return None if they are not tracked."""
    return None if tensor.is_inference() else getattr(tensor, "_version", None)


def gradient_hooks(param: Tensor) -> dict[int, Any] | None:
    """Return the live table of the hooks that ``Tensor.register_hook`` added."""
    if not hasattr(param, "_backward_hooks"):
        raise _unsupported("Tensor._backward_hooks", "game_loss")
    return param._backward_hooks


def backward_keeps_graph() -> bool:
    """Whether the running backward has ``retain_graph=True``. If unknown, keeping is safe."""
    return _find("torch", "_C._autograd._get_current_graph_task_keep_graph", lambda: True)()


def backward_will_run(node: Any) -> bool:
    """Whether the running backward includes an autograd node. If unknown, assume that it does."""
    return _find("torch", "_C._will_engine_execute_node", lambda _: True)(node)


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
    with _find("torch._functorch.config", "patch", purpose="game_loss")(donated_buffer=False):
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


def spectral_norms(model: nn.Module) -> list[tuple[Callable[[], Any], list[Tensor]]]:
    """Return, for each of torch's spectral norms in ``model``, a power iteration and u and v."""
    parametrization = _find("torch.nn.utils.parametrizations", "_SpectralNorm", purpose="averaging")
    hook = _find("torch.nn.utils.spectral_norm", "SpectralNorm", purpose="averaging")
    found: list[tuple[Callable[[], Any], list[Tensor]]] = []
    for module in model.modules():
        if isinstance(module, nn.utils.parametrize.ParametrizationList):
            vectors = [v for p in module if isinstance(p, parametrization) for v in p.buffers()]
            if vectors:
                found.append((functools.partial(_call_in_train_mode, module), vectors))
        for each in getattr(module, "_forward_pre_hooks", {}).values():
            if isinstance(each, hook):
                vectors = [getattr(module, f"{each.name}_{side}") for side in "uv"]
                found.append((functools.partial(each.compute_weight, module, True), vectors))
    return found


def power_iterations(module: nn.Module) -> dict[Any, list[str]]:
    """Return the spectral norms whose u and v this very module keeps, with those buffers' names."""
    parametrization = _find("torch.nn.utils.parametrizations", "_SpectralNorm", purpose="attach")
    if isinstance(module, parametrization):
        return {module: [name for name, _ in module.named_buffers()]}
    hook = _find("torch.nn.utils.spectral_norm", "SpectralNorm", purpose="attach")
    hooks = getattr(module, "_forward_pre_hooks", {}).values()
    return {each: [f"{each.name}_u", f"{each.name}_v"] for each in hooks if isinstance(each, hook)}


def forward_hooks(module: nn.Module) -> tuple[dict[int, Any], dict[int, Any]]:
    """Return the live tables of a module's hooks that run before its forward, and after it."""
    return module._forward_pre_hooks, module._forward_hooks


def is_wrapper(module: nn.Module) -> bool:
    """Whether a module only distributes or compiles the one inside it."""
    kinds = nn.DataParallel, nn.parallel.DistributedDataParallel
    return isinstance(module, kinds) or any(hasattr(module, name) for name in _WRAPPED)


def map_tensors(function: Callable[[Tensor], Tensor], nested: Any) -> Any:
    """Apply ``function`` to each tensor within lists, tuples and dicts."""
    return _tree_map_only(Tensor, function, nested)


def flatten(nested: Any) -> tuple[list[Any], Callable[[list[Any]], Any], object]:
    """Return what lies within lists, tuples and dicts, a way to put it back, and the structure."""
    leaves, structure = _find("torch.utils._pytree", "tree_flatten", purpose="graph=True")(nested)
    return leaves, structure.unflatten, structure


def _call_in_train_mode(module: nn.Module) -> None:
    before = module.training
    module.train()()
    module.train(before)


def unscales_in_its_step(optimizer: Any) -> bool:
    """Whether GradScaler leaves the unscaling to this optimizer, as it does for fused ones."""
    return bool(getattr(optimizer, "_step_supports_amp_scaling", False))


def inside_zero_redundancy() -> bool:
    """Whether a ZeroRedundancyOptimizer is among the callers. It leaves no other sign."""
    module = sys.modules.get("torch.distributed.optim")
    frame, zero = inspect.currentframe(), getattr(module, "ZeroRedundancyOptimizer", None)
    while zero is not None and frame is not None:
        if frame.f_code.co_filename == inspect.getfile(zero):
            return True
        frame = frame.f_back
    return False


def unwrapped(optimizer: Any) -> Any:
    """Return the optimizer inside a wrapper of Lightning's or Fabric's, or else the one given."""
    return getattr(optimizer, "optimizer", optimizer)


def logs_this_step(trainer: Any) -> bool:
    """Whether Lightning will pass the current batch's metrics to its loggers."""
    due = getattr(getattr(trainer, "_logger_connector", None), "should_update_logs", None)
    if due is not None:
        return due
    every = trainer.log_every_n_steps
    return bool(every) and (trainer.global_step + 1) % every == 0


def step_interval(saver: Any) -> int:
    """Return the steps between a ModelCheckpoint's saves: 0 if it goes by epochs, 1 if unknown."""
    timed = getattr(saver, "_train_time_interval", None) is not None
    return 1 if timed else getattr(saver, "_every_n_train_steps", 1)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed. The CPU's allocator only says so in its message."""
    return isinstance(error, torch.OutOfMemoryError) or "DefaultCPUAllocator" in str(error)
