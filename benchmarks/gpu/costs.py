"""Counting the launches and the memory traffic in a program that XLA has compiled for a GPU.

The input is the program's optimized HLO, as text. That consists of *computations*, each a list of
instructions. Apart from bookkeeping and control flow, an instruction is one launch: a fused loop, a
copy, or a call of a library such as cuBLAS, which may start several kernels of its own.
"""

import math
import re
from typing import NamedTuple

_HEADING = re.compile(r"(ENTRY )?%(\S+) \(.*\{")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z0-9-]*)\(([^)]*)\)(.*)")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+)\w*)\[([\d,]*)\]")
_NAME = re.compile(r"%([\w.-]+)")
_FREE = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"),
    *("after-all", "add-dependency", "async-done", "copy-done"),
}
# These read only as much of their first operand as they give out.
_SLICING = {"slice", "dynamic-slice", "gather"}
# These change their first operand in place, by as much as the operand with this number holds.
_UPDATING = {"dynamic-update-slice": 1, "scatter": -1}


class Cost(NamedTuple):
    launches: int = 0
    #: The bytes that the launches read and write, as if nothing stayed in a cache between them.
    traffic: int = 0

    def __add__(self, other):
        return Cost(self.launches + other.launches, self.traffic + other.traffic)

    def __mul__(self, times):
        return Cost(self.launches * times, self.traffic * times)


class _Instruction(NamedTuple):
    size: int
    operation: str
    operands: list[str]
    attributes: str

    def called(self, *keys):
        """The names of the computations that are given under any of these keys."""
        values = re.findall(rf"\b(?:{'|'.join(keys)})=(\{{[^}}]*\}}|\S+)", self.attributes)
        return _NAME.findall(" ".join(values))


def _bytes(shape):
    return sum(
        math.prod(map(int, filter(None, lengths.split(",")))) * int(bits or 8) // 8
        for bits, lengths in _ARRAY.findall(shape)
    )


def _parse(text):
    """The instructions of each computation, by name. The entry computation is also called None."""
    computations, current = {}, {}
    for line in text.splitlines():
        if heading := _HEADING.fullmatch(line):
            computations[heading[2]] = current = {}
            if heading[1]:
                computations[None] = current
        elif found := _INSTRUCTION.fullmatch(line):
            name, shape, operation, operands, rest = found.groups()
            current[name] = _Instruction(_bytes(shape), operation, _NAME.findall(operands), rest)
    return computations


def _bytes_read(name, computation):
    """How much of an array a fused computation reads: less than all, if it only takes slices."""
    total = 0
    for own, user in computation.items():
        if name not in user.operands:
            continue
        if user.operation == "bitcast":
            total += _bytes_read(own, computation)
        elif user.operands[0] != name or user.operation not in {*_SLICING, *_UPDATING}:
            return computation[name].size
        elif user.operation in _SLICING:
            total += user.size
    return min(total, computation[name].size)


def _bytes_written(result, computation):
    if result.operation in ("tuple", "bitcast"):
        return sum(_bytes_written(computation[name], computation) for name in result.operands)
    if result.operation in _UPDATING:
        return computation[result.operands[_UPDATING[result.operation]]].size
    return result.size


def _traffic(instruction, computation, computations):
    if instruction.operation != "fusion":
        return instruction.size + sum(computation[name].size for name in instruction.operands)
    fused = computations[instruction.called("calls")[0]]
    inputs = (name for name, each in fused.items() if each.operation == "parameter")
    result = next(reversed(fused.values()))
    return sum(_bytes_read(name, fused) for name in inputs) + _bytes_written(result, fused)


def cost_of(text, passes=1):
    """The cost of one run of a program.

    A loop of known length is multiplied out. Any other loop is taken to make this many `passes`, as
    is each such loop within it. Of several branches, the one with the most launches is counted.
    """
    computations = _parse(text)

    def total(name):
        own = computations[name]
        return sum((of_one(instruction, own) for instruction in own.values()), Cost())

    def of_one(instruction, own):
        match instruction.operation:
            case free if free in _FREE:
                return Cost()
            case "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', instruction.attributes)
                body, test = (total(*instruction.called(key)) for key in ("body", "condition"))
                # XLA runs a loop of known length without evaluating its condition.
                return body * int(known[1]) if known else (body + test) * passes + test
            case "conditional":
                keys = "branch_computations", "true_computation", "false_computation"
                return max(map(total, instruction.called(*keys)))
            case "call" | "async-start":
                return total(*instruction.called("to_apply", "calls"))
        return Cost(1, _traffic(instruction, own, computations))

    return total(None)
