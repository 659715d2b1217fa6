"""The public interface, one promise to a line. surface.txt holds those that have been made."""

import argparse
import inspect

import gsp_jax as gsp
from gsp_jax import sklearn, strategies
from gsp_jax.app.arguments import build_parser

ATTRIBUTES = {
    "Model": [],
    "Recovery": ["H", "W", "left_out"],
    "SparseLaplacian": ["shape", "dtype", "bound", "todense", "__matmul__"],
}


def current():
    for module in (gsp, strategies, sklearn):
        for name in module.__all__:
            yield (title := f"{module.__name__}.{name}")
            thing = getattr(module, name)
            if name in ATTRIBUTES:
                own = {*dir(thing), *getattr(thing, "__annotations__", ())}
                yield from (
                    f"{title}.{attribute}" for attribute in ATTRIBUTES[name] if attribute in own
                )
                continue
            for place, p in enumerate(inspect.signature(thing).parameters.values()):
                where = "keyword" if p.kind is p.KEYWORD_ONLY else place
                yield f"{title} {where} {p.name}" + (
                    "" if p.default is p.empty else f"={p.default!r}"
                )
    yield from flags(build_parser())


def flags(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from flags(command)
        else:
            yield f"{parser.prog} {(action.option_strings or [action.dest])[-1]}"
