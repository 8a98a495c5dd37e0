"""Procedures that learn of other sites only through sums, and two ways to run them.

A procedure is a generator that runs on every block of sites. It yields the block's part of a sum
and is sent the total, or it yields a list of procedures and is sent their results. It branches
on totals alone, so all blocks take the same path.
"""

from collections.abc import Generator
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")
Procedure = Generator[Any, Any, T]


def totals(*parts: Tensor) -> Procedure[list[Tensor]]:
    """Sum each of `parts` over all blocks of sites in one all-reduce, and return the sums."""
    summed = yield torch.cat([part.flatten() for part in parts])
    pieces = summed.split([part.numel() for part in parts])
    return [piece.view(part.shape) for piece, part in zip(pieces, parts, strict=True)]


def run_locally(procedure: Procedure[T]) -> T:
    """Run a procedure on a block that holds all sites, so that its sums need no messages."""
    reply = None
    while True:
        try:
            request = procedure.send(reply)
        except StopIteration as end:
            result: T = end.value
            return result
        reply = [run_locally(each) for each in request] if isinstance(request, list) else request


def in_lockstep(procedure: Procedure[T]) -> Generator[Tensor, Tensor, T]:
    """Run a procedure, batching the sums of subprocedures started together into one exchange."""
    reply: Any = None
    while True:
        try:
            request = procedure.send(reply)
        except StopIteration as end:
            result: T = end.value
            return result
        if isinstance(request, list):
            reply = yield from _side_by_side([in_lockstep(each) for each in request])
        else:
            reply = yield request


def _side_by_side(procedures: list[Generator[Any, Any, T]]) -> Generator[Tensor, Tensor, list[T]]:
    """Advance several procedures together, one joint sum at a time, and return their results."""
    results: list[Any] = [None] * len(procedures)
    replies: dict[int, Tensor | None] = dict.fromkeys(range(len(procedures)))
    while True:
        requests = {}
        for at, reply in replies.items():
            try:
                requests[at] = procedures[at].send(reply)
            except StopIteration as end:
                results[at] = end.value
        if not requests:
            return results
        replies = dict(zip(requests, (yield from totals(*requests.values())), strict=True))
