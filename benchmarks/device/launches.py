"""What a program launches on a GPU, read from the text of its compiled HLO.

A launch is a kernel on the cheapest branch, times the steps of the loops around it. A loop whose
steps depend on the data counts as one step.
"""

import re
from collections.abc import Iterator

# These only name buffers. An operation that ends in "-done" waits for one that has been counted.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_CALLERS = {"while", "conditional", "call"}

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) .*\{\n((?:  .*\n)*)\}", re.MULTILINE)
_OPCODE = re.compile(r" ([a-z][a-z-]*)\(")
_CALLED = re.compile(r"(?:condition|body|to_apply|_computations?)=\{?(%[\w.-]+(?:, %[\w.-]+)*)")
_STEPS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')


class _Program:
    def __init__(self, hlo: str) -> None:
        computations = _COMPUTATION.findall(hlo)
        self.lines = {name: body.splitlines() for _, name, body in computations}
        (self.entry,) = (name for is_entry, name, _ in computations if is_entry)

    def instructions(self, name: str) -> Iterator[tuple[str, str, list[str]]]:
        """Each line of a computation, with its opcode and the computations that it runs."""
        for line in self.lines[name]:
            opcode = _OPCODE.findall(line)[0]
            called = _CALLED.findall(line) if opcode in _CALLERS else []
            yield line, opcode, re.findall(r"[\w.-]+", " ".join(called))


def launches(hlo: str) -> int:
    """The count for one run of the whole program."""
    program = _Program(hlo)

    def of_computation(name: str) -> int:
        return sum(of_instruction(*parts) for parts in program.instructions(name))

    def of_instruction(line: str, opcode: str, called: list[str]) -> int:
        if not called:
            return opcode not in _FREE and not opcode.endswith("-done")
        counts = [of_computation(name) for name in called]
        if opcode == "conditional":
            return min(counts)
        steps = _STEPS.search(line)
        if steps:  # then the condition, which comes first, is never run
            return counts[-1] * int(steps[1])
        return sum(counts)

    return of_computation(program.entry)


def runs_in_a_loop(hlo: str, routine: str) -> bool:
    """Whether a library's routine is called within a loop whose steps depend on the data."""
    program = _Program(hlo)
    call = re.compile(rf'custom_call_target="\w*{routine}')

    def is_found(name: str, in_a_loop: bool) -> bool:
        for line, opcode, called in program.instructions(name):
            if in_a_loop and call.search(line):
                return True
            repeats = in_a_loop or (opcode == "while" and not _STEPS.search(line))
            if any(is_found(inner, repeats) for inner in called):
                return True
        return False

    return is_found(program.entry, in_a_loop=False)
