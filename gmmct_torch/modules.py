"""``ColorTransfer``: the transfer as a layer."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from . import graphs
from .backends import choose_device, is_made_for
from .config import BACKENDS, MATCHES, SEARCHES, Config, check_choice, check_number, resolve
from .method import old_banks, regions
from .method.examples import Examples, bank_of, from_buffers, part_in, to_buffers
from .method.match import match_named
from .method.recoloring import Place, Recoloring, prepare
from .method.strengths import Strengths
from .ops import color
from .pictures.images import Images, Masks, as_picture, as_pictures, is_list
from .pictures.labels import Labels, as_labels
from .pictures.picture import Picture
from .runtime import devices, tracing
from .runtime.full_precision import FullPrecisionModule
from .runtime.notes import note


class ColorTransfer(FullPrecisionModule):
    """Recolor images in the colors of an example that is prepared once.

    Args:
        example: An image; or several, as a list or a batch, of which each source image draws one; or
            ``None``, to give it with each call. One tensor that requires gradients is kept as it is and
            prepared at every call, so that it can be learned.
        example_mask: Where to take colors from; for a list of examples, a list.
        example_labels: A label map of each example. Every call then needs ``source_labels``.
        p: The probability that an image is recolored.
        strength: A number, a tensor with one for each image, or a range ``(low, high)`` from which each draws.
        config, backend, search, options: As for ``transfer``.

    Draws come from torch's default CPU generator, in training and evaluation mode alike. Tensors are
    worked on where they lie, and other images on the module's device.

    >>> layer = ColorTransfer([torch.rand(3, 16, 16), torch.rand(3, 8, 8)], p=0.5, strength=(0.3, 1.0))
    >>> layer(torch.rand(4, 3, 24, 24)).shape
    torch.Size([4, 3, 24, 24])
    """

    palettes: Tensor  # and the other buffers of ``bank.stacked``
    example: Tensor | None
    example_mask: Tensor | None
    # These defaults also serve pickles from before the attributes existed.
    search = "auto"
    _learned_labels: list[Labels] | None = None
    _bank: tuple[Any, list[Examples]] | None = None

    def __init__(
        self,
        example: Images | None = None,
        *,
        example_mask: Masks = None,
        example_labels: Masks = None,
        p: float = 1.0,
        strength: float | tuple[float, float] | Tensor | None = None,
        config: Config | None = None,
        backend: str = "auto",
        search: str = "auto",
        **options: Any,
    ) -> None:
        super().__init__()
        check_choice("backend", backend, BACKENDS)
        check_choice("search", search, SEARCHES)
        self.config, self.p = resolve(config, options), check_number("p", p, 0, 1)
        self.backend, self.search = backend, search
        strength = self.config.strength if strength is None else strength
        if isinstance(strength, Tensor):
            Strengths.of(strength, strength.numel())
        self.strength = strength if isinstance(strength, Tensor) else strength_range(strength)
        _check_has_example(example, example_mask, example_labels)
        pictures = [] if example is None else as_pictures(example, "example", example_mask)
        labels = as_labels(example_labels, "example_labels", pictures)

        is_learned = any(picture.requires_grad for picture in pictures) or isinstance(example, nn.Parameter)
        if is_learned and not isinstance(example, Tensor):
            raise TypeError("to learn examples, pass them as one tensor (B, C, H, W), or pass them with each call")
        self._hold("example", example if is_learned and isinstance(example, Tensor) else None)
        self._hold("example_mask", pictures[0].mask if is_learned else None)
        self._learned_labels = labels if is_learned else None

        self._keep(to_buffers(bank_of(() if is_learned else self._prepared(pictures, labels))))

    def forward(
        self,
        source: Images,
        example: Images | None = None,
        *,
        source_mask: Masks = None,
        example_mask: Masks = None,
        source_labels: Masks = None,
        example_labels: Masks = None,
        strength: float | Tensor | None = None,
    ) -> Any:
        """Recolor ``source``. An ``example`` or a ``strength`` given here replaces the module's: one, or one each."""
        _check_has_example(example, example_mask, example_labels)
        if example is None and not self._count_examples():
            raise ValueError("this ColorTransfer has no example; call it as layer(source, example)")
        masks, labels = (source_mask, example_mask), (source_labels, example_labels)
        strengths = self.strength if strength is None else strength
        if not graphs.is_in_graph(source):
            return self._run(source, example, masks, labels, strengths)

        graphs.refuse_what_needs_plain_torch("ColorTransfer")
        if (cause := self._what_needs_the_host(source, example, masks, labels)) is not None:
            return tracing.between_graphs(cause, self._run, source, example, masks, labels, strengths)
        assert isinstance(source, Tensor)
        batch = source if source.ndim == 4 else source[None]
        drawn = self._draw(batch.shape[0], strengths, example is None)
        if example is None:
            example, example_mask = self.example, self.example_mask
        result = self._run_operator(batch, source_mask, example, example_mask, *drawn, None)
        return result if source.ndim == 4 else result[0]

    def extra_repr(self) -> str:
        options = dataclasses.asdict(self.config) | {"strength": self.strength, "p": self.p}
        return ", ".join(f"{name}={value!r}" for name, value in options.items())

    def _run(self, source: Any, example: Any, masks: tuple[Any, Any], labels: tuple[Any, Any], strength: Any) -> Any:
        device = choose_device(None, source, self.palettes.device, self.backend)
        place = Place(device, self.backend, self.search)
        with self._checking_values(device):
            sources = as_pictures(source, "source", masks[0])
            given = [] if example is None else as_pictures(example, "example", masks[1])
            if given and self._count_examples():
                _warn_if_target(sources[0], given[0])
            maps = as_labels(labels[0], "source_labels", sources), as_labels(labels[1], "example_labels", given)
            count = sum(map(len, sources))
            picks, strength, is_kept = self._draw(count, strength, not given)
            strengths = Strengths.of(strength, count)
            if is_kept is not None:
                strengths = strengths.times(is_kept)
            own = () if given else self._examples()
            chosen = [0] if picks is None else picks.tolist()
            examples: Sequence[Picture | Examples] = given or [own[index] for index in chosen]
            results = Recoloring(sources, examples, strengths, self.config, place, *maps).results()
        return results if is_list(source) else results[0]

    def _run_operator(
        self,
        batch: Tensor,
        mask: Any,
        example: Any,
        example_mask: Any,
        picks: Any,
        strength: Any,
        is_kept: Any,
        clips: Any,
    ) -> Tensor:
        stacks = [getattr(self, name) for name in self._stack_names]
        strengths = (1.0, strength) if isinstance(strength, Tensor) else (strength, None)
        inputs = batch, mask, example, example_mask, stacks, " ".join(self._stack_names)
        options = self.search, *graphs.options_of(self.config), self.backend
        return graphs.recolor_operator(*inputs, picks, *strengths, is_kept, clips, *options)

    def _what_needs_the_host(
        self, source: Any, example: Any, masks: Sequence[Any], labels: Sequence[Any]
    ) -> str | None:
        if self.config.semantic:
            return "semantic=True"
        if self.config.match == "grade" and (self.config.scene != "different" or self.config.local):
            return f"the search for a shared scene (scene={self.config.scene!r}; use scene='different', without local)"
        if labels[0] is not None or labels[1] is not None:
            return "reading source_labels"
        if not all(each is None or isinstance(each, Tensor) for each in (source, example, *masks)):
            return "an image or a mask that is no tensor (a file, an array or a list)"
        return None

    def _draw(self, count: int, strength: Any, draws_examples: bool) -> tuple[Tensor | None, Any, Tensor | None]:
        """For each image: its example, its strength, and whether it is recolored. ``None`` where all are alike."""
        examples = self._count_examples() if draws_examples else 0
        picks = torch.randint(examples, (count,), device="cpu") if examples > 1 else None
        if is_list(strength):
            low, high = strength if torch.compiler.is_compiling() else strength_range(strength)
            strength = (low + (high - low) * torch.rand(count, device="cpu")).clamp(0, 1) if low < high else low
        return picks, strength, None if self.p == 1 else torch.rand(count, device="cpu") < self.p

    def _count_examples(self) -> int:
        if self.example is not None:
            return self.example.shape[0] if self.example.ndim == 4 else 1
        return sum(getattr(self, name).shape[0] for name in self._stack_names if _is_whole_palette(name))

    def _examples(self) -> Sequence[Examples]:
        if self.example is not None:
            picture = as_picture(self.example, "example", self.example_mask)
            return list(self._prepared([picture], self._learned_labels))
        # The bank is kept for as long as the buffers stay, and with it what a match derives from an example.
        stacks = {name: getattr(self, name) for name in self._stack_names}
        versions = [(id(stack), 0 if stack.is_inference() else stack._version) for stack in stacks.values()]
        if self._bank is None or self._bank[0] != versions:
            self._bank = versions, graphs.singles(from_buffers(stacks))
        return self._bank[1]

    def _prepared(self, pictures: Iterable[Picture], labels: list[Labels] | None) -> Iterator[Examples]:
        match, done = match_named(self.config.match)(self.config), 0
        for picture in pictures:
            # The example may be prepared elsewhere, for a layer that then moves to its backend's device.
            device = picture.pixels.device
            place = Place(device, self.backend if is_made_for(self.backend, device) else "torch")
            with place.computing(picture.requires_grad), devices.as_default(device):
                prepared = prepare(match, picture, labels and labels[done:])
            done += len(picture)
            yield from prepared

    def _hold(self, name: str, tensor: Tensor | None) -> None:
        """Only a tensor is registered, since ``torch.export`` miscounts a module's buffers if one is ``None``."""
        if tensor is None or isinstance(tensor, nn.Parameter):
            setattr(self, name, tensor)
        else:
            self.register_buffer(name, tensor)

    def _keep(self, stacks: Mapping[str, Tensor]) -> None:
        """Replace the buffers that hold the examples."""
        for name in filter(_is_stack, list(self._buffers)):
            del self._buffers[name]
        for name, stack in stacks.items():
            self.register_buffer(name, stack)
        self._stack_names, self._bank = tuple(stacks), None

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        self._bank = None
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        self._bank = None
        if prefix + "palettes" in state_dict:
            old_banks.upgrade(state_dict, prefix)
            own = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}
            stored = {name: stack for name, stack in own.items() if _is_stack(name)}
            if _forms_of(stored) != _forms_of({name: getattr(self, name) for name in self._stack_names}):
                self._keep({name: _blank_like(stack, self.palettes.device) for name, stack in stored.items()})
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_bank"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in [name for name, buffer in self._buffers.items() if buffer is None]:
            self._hold(name, self._buffers.pop(name))
        old_banks.upgrade(self._buffers)
        self._stack_names = tuple(filter(_is_stack, self._buffers))


def _is_stack(name: str) -> bool:
    return part_in(name) in (
        "palettes",
        *regions.KEEPS,
        *(kept for each in MATCHES for kept in match_named(each).keeps),
    )


def _is_whole_palette(name: str) -> bool:
    return name.startswith("palettes") and "label" not in name


def _forms_of(stacks: Mapping[str, Tensor]) -> dict[str, tuple[torch.Size, torch.dtype]]:
    return {name: (stack.shape, stack.dtype) for name, stack in stacks.items()}


def _blank_like(stack: Tensor, device: torch.device) -> Tensor:
    dtype = color.precise_dtype(device) if stack.dtype == torch.float64 else stack.dtype
    return torch.empty(stack.shape, dtype=dtype, device=device)


def _warn_if_target(source: Picture, example: Picture) -> None:
    """A composed transform is called as ``transform(image, target)``."""
    is_like_a_mask = (
        example.pixels.stride(1) == 0 or example.pixels.is_floating_point() < source.pixels.is_floating_point()
    )
    if is_like_a_mask and example.pixels.shape[2:] == source.pixels.shape[2:]:
        note(
            "the second argument replaces the layer's own example, but looks like a mask or a target; pass a mask as "
            "source_mask=, or use RandomColorTransfer, which takes samples such as (image, target)"
        )


def _check_has_example(example: object, mask: object, labels: object) -> None:
    for name, given in (("example_mask", mask), ("example_labels", labels)):
        if example is None and given is not None:
            raise ValueError(f"{name} was given without an example; pass both to ColorTransfer(...), or to the call")


def strength_range(strength: Any) -> tuple[float, float]:
    ends = strength if is_list(strength) else (strength, strength)
    values = [check_number("strength", end, 0, 1) for end in ends]
    if len(values) != 2 or values[0] > values[1]:
        raise ValueError(f"strength must be a number or a range (low, high) with low <= high, got {strength!r}")
    return values[0], values[1]
