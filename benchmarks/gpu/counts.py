"""Counting what a compiled program does on each device: its launches, its waits, its operations and its bytes."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field

_ARRAY = re.compile(r"\b(pred|[a-z]+(\d+))\[([\d,]*)\]")
_INSTRUCTION = re.compile(r"\s+(ROOT )?%(\S+) = (.*?) ([a-z-]+)\((.*)")
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "partition-id", "replica-id", "after-all"}
_SLICES = {"slice", "dynamic-slice"}
COLLECTIVES = ("all-reduce", "all-to-all", "all-gather", "collective-permute", "reduce-scatter")


def _shapes(text):
    """List the bytes of an entry, and the shape, of each array in a type."""
    found = _ARRAY.findall(text)
    return [(max(int(bits or 8) // 8, 1), [int(size) for size in sizes.split(",") if size]) for _, bits, sizes in found]


@dataclass
class Instruction:
    name: str
    type: str
    kind: str
    operands: list
    text: str
    is_root: bool

    @property
    def bytes(self):
        return sum(itemsize * math.prod(shape) for itemsize, shape in _shapes(self.type))

    @property
    def shape(self):
        return _shapes(self.type)[0][1]

    def called(self, key):
        return re.search(rf"\b{key}=%([^\s,]+)", self.text)[1]


class Hlo:
    """An optimised module. `computations` maps each name to its instructions by name."""

    def __init__(self, text):
        self.computations = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
                present = self.computations[header[2]] = {}
                if header[1]:
                    self.entry = header[2]
            elif match := _INSTRUCTION.match(line):
                root, name, type_, kind, rest = match.groups()
                operands = re.findall(r"%([^\s,)]+)", rest.split(")")[0])
                present[name] = Instruction(name, type_, kind, operands, rest, bool(root))

    def instructions(self, kind):
        """List those of a kind, which may be asynchronous, in all computations."""
        everywhere = (one for computation in self.computations.values() for one in computation.values())
        return [one for one in everywhere if one.kind in (kind, f"{kind}-start")]

    def work(self, trips, name=None):
        """Count `bytes`, `operations` of products, `launches`, `collectives` and their `sent` bytes.

        A branch counts as its costliest arm. `trips(text)` gives the passes of a loop that XLA cannot count.
        """
        computation = self.computations[name or self.entry]
        total = Counter()
        for one in computation.values():
            if one.kind == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)', one.text)
                passes = int(known[1]) if known else trips(one.text)
                of_pass = self.work(trips, one.called("body")) + self.work(trips, one.called("condition"))
                total += Counter({key: passes * value for key, value in of_pass.items()})
            elif one.kind == "conditional":
                arms = re.findall(
                    r"%([^\s,}]+)", re.search(r"(branch_computations=\{|true_computation).*", one.text)[0]
                )
                works = (self.work(trips, arm) for arm in arms if arm in self.computations)
                total += max(works, key=lambda work: work["launches"])
            elif one.kind in ("call", "async-start"):
                total += self.work(trips, one.called("to_apply" if one.kind == "call" else "calls"))
            elif one.kind.removesuffix("-start") in COLLECTIVES:
                total += Counter(launches=1, collectives=1, sent=sum(computation[x].bytes for x in one.operands))
            elif one.kind not in _FREE and not one.kind.endswith("-done"):
                total += self._of_kernel(one, computation)
        return total

    def _of_kernel(self, kernel, computation):
        if kernel.kind != "fusion":
            read = sum(computation[name].bytes for name in kernel.operands)
            written = kernel.bytes if kernel.kind != "custom-call" else _first_bytes(kernel)
            return Counter(launches=1, bytes=read + written, operations=_operations(kernel, computation))
        inside = self.computations[kernel.called("calls")]
        read = sum(_bytes_read(one, inside) for one in inside.values() if one.kind == "parameter")
        root = next(one for one in inside.values() if one.is_root)
        written = inside[root.operands[1]].bytes if root.kind == "dynamic-update-slice" else kernel.bytes
        operations = sum(_operations(one, inside) for one in inside.values())
        return Counter(launches=1, bytes=read + written, operations=operations)


def _first_bytes(call):
    """A library's further result is its workspace."""
    itemsize, shape = _shapes(call.type)[0]
    return itemsize * math.prod(shape)


def _bytes_read(array, computation):
    """Of an array that is only sliced, or updated in place, not all is read."""
    users = [one for one in computation.values() if array.name in one.operands]
    shares = []
    for user in users:
        if user.kind == "bitcast" and not user.is_root:
            shares.append(_bytes_read(user, computation))
        elif user.operands[0] == array.name and user.kind in (*_SLICES, "dynamic-update-slice"):
            shares.append(user.bytes if user.kind in _SLICES else 0)
        else:
            shares.append(array.bytes)
    return min(sum(shares), array.bytes)


def _operations(one, computation):
    if one.kind == "fft":
        length = math.prod(map(int, re.search(r"fft_length=\{([\d,]+)", one.text)[1].split(",")))
        return 5 * math.prod(one.shape) * math.log2(length)
    contracted = re.search(r'lhs_contracting_dim(?:s=\{|ensions":\[")(\d+)', one.text)
    if not contracted:
        return 0
    return 2 * math.prod(one.shape) * computation[one.operands[0]].shape[int(contracted[1])]


@dataclass
class Thunk:
    """A step of the host's plan: a launch, a CUDA graph (`CommandBuffer`), a loop, a branch, or a part of those."""

    kind: str
    children: list = field(default_factory=list)

    @classmethod
    def parse(cls, text):
        """Read the dump of a plan, whose nesting shows in its indentation."""
        open_ones = [(-1, cls("Program"))]
        for match in re.finditer(r"^( *)(?:\d+: k(\w+)|(\w+): *$)", text, re.MULTILINE):
            thunk = cls(match[2] or match[3])
            depth = len(match[1]) + 0.5 * bool(match[3])  # a label may be as far in as its thunk
            if thunk.kind == "condition":  # the two labels of a loop are indented at random
                depth = open_ones[-1][0] + 0.5
            elif thunk.kind == "body":
                depth = max(level for level, one in open_ones if one.kind == "condition")
            while open_ones[-1][0] >= depth:
                open_ones.pop()
            open_ones[-1][1].children.append(thunk)
            open_ones.append((depth, thunk))
        return open_ones[0][1]

    def walk(self, in_graph=False):
        """Yield each thunk below this one, and whether it is in a CUDA graph."""
        for child in self.children:
            yield child, in_graph
            yield from child.walk(in_graph or child.kind == "CommandBuffer")

    @property
    def is_launch(self):
        return not self.children and self.kind[0].isupper() and not self.kind.endswith("Done")

    @property
    def launches(self):
        """Those of one pass through it, with the longer arm of each branch."""
        counts = [child.launches for child in self.children]
        return max(counts) if self.kind == "Conditional" else sum(counts) + self.is_launch

    def loops(self):
        """List each loop, longest first, with whether it is in a CUDA graph."""
        found = [(thunk, in_graph) for thunk, in_graph in self.walk() if thunk.kind == "While"]
        return sorted(found, key=lambda loop: -loop[0].launches)
