"""A module of PTX as a file of C.

A module holds variables and functions. An ".entry" is a function that the host launches: a kernel.
Each register becomes a local u64. The name of any other variable stands for its address.
"""

import re

from tests.cuda.simulator.instructions import Instruction, bits_of, c_name, c_type, members, n_bits

_IGNORED = re.compile(r"//.*|^\s*\.(version|target|address_size|file|loc|pragma)\b.*", re.M)
_DECLARATION = re.compile(r"\s*(?P<head>[^;{=]*(=[^;]*)?)(?P<end>[;{])")
_FUNCTION = re.compile(r"\.(entry|func)\b\s*(\([^)]*\))?\s*(?P<name>[\w$]+)")
_PARAMETER = re.compile(r"\.param[^,)]*?([\w$]+)(?:\[\d+\])?\s*[,)]")
_VARIABLE = re.compile(
    r"(?P<space>.*)\.(?P<kind>\w+)\s+(?P<name>[\w$%]+)"
    r"(\[(?P<size>\d*)\])?(\s*=\s*(?P<values>.*))?",
    re.S,
)
_STATEMENT = re.compile(r"\s*([{}]|[\w$]+:(?!:)|[^;]+;)")  # a brace, a label, or up to a semicolon
_INSTRUCTION = re.compile(r"(@(?P<guard>\S+)\s+)?(?P<opcode>[\w.:]+)\s*(?P<operands>.*);", re.S)
_OPERAND = re.compile(r"\{[^}]*\}|\[[^\]]*\]|\([^)]*\)|[^\s,]+")
_WAITING = re.compile(r"\b(bar|barrier|shfl|vote)\.")
_STATIC_SHARED = 48 * 1024  # bytes. What a launch adds to shared memory lies after them.


def _registers(declaration):
    """Translate ".reg .b32 %r<3>;", which declares %r0, %r1 and %r2."""
    names = []
    for name in members(re.sub(r"^\.reg\s*\.\w+|;", "", declaration)):
        stem, _, number = name.rstrip(">").partition("<")
        names += [f"{stem}{at}" for at in range(int(number))] if number else [stem]
    return f"u64 {', '.join(map(c_name, names))};"


def _instruction(statement):
    parts = _INSTRUCTION.fullmatch(statement)
    operands = _OPERAND.findall(re.sub(r"\s*\|\s*", "|", parts["operands"]))
    code = Instruction(parts["opcode"], operands).in_c()
    return f"if ({bits_of(parts['guard'])}) {{ {code} }}" if parts["guard"] else code


def _end_of_body(ptx, start):
    depth = 1
    for brace in re.compile("[{}]").finditer(ptx, start):
        depth += 1 if brace[0] == "{" else -1
        if not depth:
            return brace.start()
    raise ValueError("A function of this PTX never ends.")


class _Module:
    def __init__(self, ptx):
        self._ptx, self._shared_bytes = _IGNORED.sub("", ptx), 0

    def lines(self):
        yield '#include "ptx.h"'
        at = 0
        while found := _DECLARATION.match(self._ptx, at):
            head, at, body = found["head"].strip(), found.end(), None
            if found["end"] == "{":
                end = _end_of_body(self._ptx, at)
                body, at = self._ptx[at:end], end + 1
            if _FUNCTION.search(head):
                yield from self._function(head, body)
            else:
                yield self._variable(head)

    def _variable(self, declaration):
        found = _VARIABLE.fullmatch(declaration)
        name, kind, size = c_name(found["name"]), found["kind"], int(found["size"] or 1)
        if ".shared" in found["space"]:
            if found["size"] == "":
                return f"enum {{ {name} = {_STATIC_SHARED} }};"
            offset = self._shared_bytes
            self._shared_bytes += -(-size * n_bits(kind) // 128) * 16
            return f"enum {{ {name} = {offset} }};"
        lasting = "static " if re.search(r"\.(global|const)", found["space"]) else ""
        values = ", ".join(map(bits_of, members(found["values"] or "")))
        array = f"{c_type(kind)} {name}_[{size}] __attribute__((aligned(16)))"
        array += f" = {{{values}}}" if values else ""
        return f"{lasting}{array}; {lasting}const u64 {name} = (u64){name}_;"

    def _statement(self, statement):
        if statement in "{}":
            return statement
        if statement.endswith(":"):
            return f"{c_name(statement[:-1])}:;"
        if statement.startswith(".reg"):
            return _registers(statement)
        if statement.startswith("."):
            return self._variable(statement[:-1].strip())
        return _instruction(statement)

    def _function(self, head, body):
        name, parameters = _FUNCTION.search(head)["name"], _PARAMETER.findall(head)
        listed = ", ".join(f"u64 {c_name(parameter)}" for parameter in parameters)
        yield f"static void {c_name(name)}({listed})"
        if body is None:  # of functions from outside, kernels call only those that report a failure
            yield f'{{ fault(FAILED_ASSERTION, "{name}"); }}' if ".extern" in head else ";"
            return
        yield "{ u64 unused;"
        yield from map(self._statement, _STATEMENT.findall(body.strip()))
        yield "}"
        if ".entry" in head:
            passed = ", ".join(f"arguments[{at}]" for at in range(len(parameters)))
            waits = bool(_WAITING.search(self._ptx if "call" in body else body))
            limit = re.search(r"\.maxntid\s+(\d+)", head)
            most_threads = limit[1] if limit else 1024
            yield f"static void run_{name}(u64* arguments) {{ {c_name(name)}({passed}); }}"
            yield f'Kernel kernel_{name} = {{run_{name}, "{name}", {int(waits)}, {most_threads}}};'


def translate(ptx):
    return "\n".join(_Module(ptx).lines())
