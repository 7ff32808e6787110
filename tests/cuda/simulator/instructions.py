"""One PTX instruction as a C statement. What is not known here is an error, never a guess.

An instruction reads like ``add.rn.f64 %fd3, %fd1, %fd2``. That is an operation, its modifiers, the
type of its operands, and then the operands, with the target first. A type is a letter and a number
of bits: u for unsigned, s for signed, f for float and b for plain bits. "pred" is a truth value.
"""

import re

_TYPE = re.compile(r"pred|[usbf](8|16|32|64)")
_MODIFIERS = {
    *("rn", "rni", "rzi", "rmi", "rpi", "ftz", "lo", "hi", "wide", "shiftamt", "l", "r", "wrap"),
    *("global", "shared", "local", "param", "const", "to", "nc", "volatile", "v2", "v4", "uni"),
    *("sync", "warp", "cta", "gl", "gpu", "sys", "sc", "relaxed", "aligned"),
    *("up", "down", "bfly", "idx", "ballot", "any", "all"),
    *("add", "and", "or", "xor", "min", "max", "exch", "cas"),
    *("eq", "ne", "lt", "le", "gt", "ge", "ls", "hs", "nan", "num"),
    *("equ", "neu", "ltu", "leu", "gtu", "geu"),
}
_SPECIAL = {"%laneid": "here.lane", "WARP_SZ": "32", "_": "unused"} | {
    f"%{name}.{axis}": f"here.{name}[{at}]"
    for name in ("tid", "ntid", "ctaid", "nctaid")
    for at, axis in enumerate("xyz")
}

# Formulas. a, b, c and d are the operands after the target, and n is the number of bits.
_FOR_FLOATS = {
    "add": "{a} + {b}",
    "sub": "{a} - {b}",
    "mul": "{a} * {b}",
    "div": "{a} / {b}",
    "neg": "-{a}",
    "rcp": "1 / {a}",
    "abs": "__builtin_fabs{f}({a})",
    "sqrt": "__builtin_sqrt{f}({a})",
    "fma": "__builtin_fma{f}({a}, {b}, {c})",
    "min": "__builtin_fmin{f}({a}, {b})",
    "max": "__builtin_fmax{f}({a}, {b})",
    "copysign": "__builtin_copysign{f}({b}, {a})",
}
_FOR_INTEGERS = {
    "add": "{a} + {b}",
    "sub": "{a} - {b}",
    "div": "{b} ? {a} / {b} : -1",
    "rem": "{b} ? {a} % {b} : -1",
    "neg": "-{a}",
    "abs": "{a} < 0 ? -{a} : {a}",
    "min": "{a} < {b} ? {a} : {b}",
    "max": "{a} > {b} ? {a} : {b}",
    "and": "{a} & {b}",
    "or": "{a} | {b}",
    "xor": "{a} ^ {b}",
    "not": "~{a}",
    "shl": "left({a}, {raw_b})",
    "shr": "signed_right({a}, {raw_b})",
    "popc": "__builtin_popcountll({a})",
    "clz": "{a} ? __builtin_clzll({a}) - (64 - {n}) : {n}",
    "brev": "reversed({a}, {n})",
    "prmt": "picked_bytes({a}, {b}, {c})",
}
_FOR_UNSIGNED = _FOR_INTEGERS | {
    "shr": "right({a}, {raw_b})",
    "bfe": "right({a}, (u8){b}) & low_bits((u8){c})",
    "bfi": "{b} ^ ({b} ^ left({a}, (u8){c})) & left(low_bits((u8){d}), (u8){c})",
    "bfind": "{a} ? 63 - __builtin_clzll({a}) : -1",
    "bfind.shiftamt": "{a} ? __builtin_clzll({a}) - (64 - {n}) : -1",
    "shf.l.wrap": "((u64){b} << 32 | {a}) << {c} % 32 >> 32",
    "shf.r.wrap": "((u64){b} << 32 | {a}) >> {c} % 32",
}
_RELATIONS = {
    "eq": "{a} == {b}",
    "ne": "{a} < {b} || {a} > {b}",
    "lt": "{a} < {b}",
    "le": "{a} <= {b}",
    "gt": "{a} > {b}",
    "ge": "{a} >= {b}",
    "lo": "{a} < {b}",
    "ls": "{a} <= {b}",
    "hi": "{a} > {b}",
    "hs": "{a} >= {b}",
    "nan": "{a} != {a} || {b} != {b}",
    "num": "{a} == {a} && {b} == {b}",
}
_RELATIONS |= {  # "unordered": true as well where an operand is NaN
    f"{name}u": f"{_RELATIONS['nan']} || {_RELATIONS[name]}"
    for name in ("eq", "ne", "lt", "le", "gt", "ge")
}
_ROUNDINGS = {"rzi": "trunc", "rni": "rint", "rmi": "floor", "rpi": "ceil"}


def c_name(name):
    return "v_" + re.sub(r"\W", "_", name)


def n_bits(kind):
    return 8 if kind == "pred" else int(kind[1:])


def c_type(kind):
    """Return the integer type that holds the bits of a PTX type."""
    return f"{'s' if kind[0] == 's' else 'u'}{n_bits(kind)}"


def bits_of(operand):
    """Return a register, a name's address or a constant, as a C expression of type u64."""
    if operand.startswith("!"):
        return f"!{bits_of(operand[1:])}"
    if re.fullmatch(r"0[fFdD][0-9A-Fa-f]+", operand):  # the bits of a float
        return f"0x{operand[2:]}ull"
    if re.match(r"-?\d", operand):
        return f"{operand.rstrip('U')}ull"
    return _SPECIAL.get(operand) or c_name(operand)


def members(vector):
    """Split "{a, b}" or "(a, b)". A single operand is its own only member."""
    return re.findall(r"[^\s,{}()]+", vector)


class Instruction:
    """The method ``_x`` translates the operation x. Operations without one have a formula."""

    def __init__(self, opcode, operands):
        self.opcode, self.operands = opcode, operands
        self.operation, *words = opcode.split(".")
        self.kinds = [word for word in words if _TYPE.fullmatch(word)] or ["b32"]
        self.modifiers = [word for word in words if not _TYPE.fullmatch(word)]
        self.kind = self.kinds[-1]
        self.n, self.is_float = n_bits(self.kind), self.kind[0] == "f"

    def unknown(self):
        return NotImplementedError(f"The simulator does not know the instruction {self.opcode}.")

    def in_c(self):
        if not _MODIFIERS.issuperset(self.modifiers):
            raise self.unknown()
        return getattr(self, f"_{self.operation}", self.by_formula)()

    def flushed(self, value, kind):
        return f"flushed({value})" if kind == "f32" and "ftz" in self.modifiers else value

    def read(self, operand):
        if self.is_float:
            return self.flushed(f"float{self.n}({bits_of(operand)})", self.kind)
        return f"(({c_type(self.kind)}){bits_of(operand)})"

    def write(self, value, kind=None, target=None):
        kind, target = kind or self.kind, bits_of(target or self.operands[0])
        if kind[0] == "f":
            value = f"bits{n_bits(kind)}({self.flushed(value, kind)})"
        return f"{target} = {'1 & ' if kind == 'pred' else ''}({c_type(kind)})({value});"

    def filled(self, formula, **more):
        sources = self.operands[1:]
        values = dict(zip("abcd", map(self.read, sources), strict=False))
        values |= {"raw_b": bits_of(sources[1])} if len(sources) > 1 else {}
        return formula.format(**values | more, n=self.n, f="f" if self.kind == "f32" else "")

    def formula(self, name):
        table = {"f": _FOR_FLOATS, "s": _FOR_INTEGERS}.get(self.kind[0], _FOR_UNSIGNED)
        if name not in table:
            raise self.unknown()
        return table[name]

    def by_formula(self):
        variant = [word for word in self.modifiers if word not in ("rn", "ftz")]
        return self.write(self.filled(self.formula(".".join([self.operation, *variant]))))

    # Arithmetic that has no plain formula

    def _mul(self):
        if self.is_float:
            return self.by_formula()
        product = "(u64){a} * (u64){b}"
        if "hi" in self.modifiers:
            wide = "__int128" if self.kind[0] == "s" else "unsigned __int128"
            product = f"(u64)(({wide}){{a}} * {{b}} >> {{n}})"
        added = f" + {bits_of(self.operands[3])}" if self.operation == "mad" else ""
        kind = f"{self.kind[0]}{2 * self.n}" if "wide" in self.modifiers else self.kind
        return self.write(self.filled(product) + added, kind)

    _mad = _mul

    def _setp(self):
        if len(self.operands) != 3 or "|" in self.operands[0]:
            raise self.unknown()
        return self.write(self.filled(_RELATIONS[self.modifiers[0]]), "pred")

    def _selp(self):
        _, if_true, if_false, condition = map(bits_of, self.operands)
        return self.write(f"{condition} ? {if_true} : {if_false}", f"b{self.n}")

    def _cvt(self):
        to, value = self.kinds[0], self.read(self.operands[1])
        for mode in _ROUNDINGS.keys() & self.modifiers:
            value = f"__builtin_{_ROUNDINGS[mode]}({value})"
        if self.is_float and to[0] != "f":
            value = f"saturated({value}, {n_bits(to)}, {int(to[0] == 's')})"
        return self.write(value, to)

    def _mov(self):
        targets, sources = (list(map(bits_of, members(side))) for side in self.operands)
        width = self.n // max(len(targets), len(sources))
        if len(targets) > 1:
            return " ".join(
                f"{target} = (u{width})({sources[0]} >> {at * width});"
                for at, target in enumerate(targets)
            )
        packed = (f"(u64)(u{width}){source} << {at * width}" for at, source in enumerate(sources))
        return self.write(" | ".join(packed), "pred" if self.kind == "pred" else f"b{self.n}")

    # Memory. An address in shared memory is an offset into the array `shared`.

    def pointer(self, operand, entries=1):
        base, _, offset = operand.strip("[]").partition("+")
        address = f"({bits_of(base.strip())} + {offset or 0})"
        if "shared" in self.modifiers:
            address = f"(u64)shared + (u32){address}"
        elif "global" in self.modifiers and "nc" not in self.modifiers:  # "nc" reads tables too
            address = f"global{address}"
        if "param" not in self.modifiers:
            address = f"aligned({address}, {entries * self.n // 8})"
        return f"{c_type(self.kind)}* p = (void*)({address});"

    def _ld(self):
        targets = members(self.operands[0])
        loads = (f"{bits_of(target)} = p[{at}];" for at, target in enumerate(targets))
        return f"{{ {self.pointer(self.operands[1], len(targets))} {' '.join(loads)} }}"

    def _st(self):
        sources = members(self.operands[1])
        stores = (f"p[{at}] = {bits_of(source)};" for at, source in enumerate(sources))
        return f"{{ {self.pointer(self.operands[0], len(sources))} {' '.join(stores)} }}"

    def _atom(self):
        """Threads take turns only where they wait, so a plain update is atomic."""
        operands = ["_", *self.operands] if self.operation == "red" else self.operands
        target, address, *values = operands
        old = f"float{self.n}(old)" if self.is_float else "old"
        special = {"exch": "{b}", "cas": "{a} == {b} ? {c} : {a}"}
        change = special.get(self.modifiers[-1]) or self.formula(self.modifiers[-1])
        new = change.format(a=old, b=self.read(values[0]), c=self.read(values[-1]))
        new = f"bits{self.n}({new})" if self.is_float else new
        steps = f"{c_type(self.kind)} old = *p; *p = {new}; {bits_of(target)} = old;"
        return f"{{ {self.pointer(address)} {steps} }}"

    _red = _atom

    def _cvta(self):
        sign = "-" if "to" in self.modifiers else "+"
        moved = f" {sign} (u64)shared" if "shared" in self.modifiers else ""
        return self.write(bits_of(self.operands[1]) + moved)

    def _membar(self):
        return ";"  # all threads see every write at once

    _fence = _membar

    # Control

    def _bra(self):
        return f"goto {c_name(self.operands[0])};"

    def _ret(self):
        return "return;"

    def _trap(self):
        return 'fault(LAUNCH_FAILED, "a trap");'

    def _call(self):
        """Results and arguments alike are passed as the addresses of their parameters."""
        (function,) = (operand for operand in self.operands if not operand.startswith("("))
        lists = (operand for operand in self.operands if operand.startswith("("))
        passed = (c_name(name) for each in lists for name in members(each))
        return f"{c_name(function)}({', '.join(passed)});"

    # Threads that work together

    def _bar(self):
        within_a_warp = "warp" in self.modifiers
        return f"exchange({bits_of(self.operands[0])}, 0);" if within_a_warp else "barrier();"

    _barrier = _bar

    def _shfl(self):
        target, _, found = self.operands[0].partition("|")
        given = ", ".join(map(bits_of, self.operands[1:]))
        call = f"shuffle(shuffle_{self.modifiers[1]}, {given}, &{bits_of(found or '_')})"
        return self.write(call, target=target)

    def _vote(self):
        _, vote, mask = map(bits_of, self.operands)
        formulas = {
            "ballot": f"ballot({vote}, {mask})",
            "any": f"ballot({vote}, {mask}) != 0",
            "all": f"ballot(!{vote}, {mask}) == 0",
        }
        if self.modifiers[1] not in formulas:
            raise self.unknown()
        return self.write(formulas[self.modifiers[1]])
