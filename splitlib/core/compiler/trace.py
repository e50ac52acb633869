"""Write machine code by running Python.

A kernel is a Python function whose arithmetic on `Value` objects is recorded as LLVM
instructions. Python's own `if` and `for` run while tracing, so they specialise and unroll;
`when`, `loop` and `span` become branches and loops in the machine code.

A value is a double, a 64-bit integer or a truth value, either alone or as a SIMD vector of
them. Scalars are broadcast as needed, so one formula serves both engines. LLVM may not
reorder or fuse operations, so results do not depend on the vector width or on the instruction set.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

from llvmlite import ir
from numpy.typing import NDArray

FLOAT, INT, BOOL = ir.DoubleType(), ir.IntType(64), ir.IntType(1)
BUILDER: ContextVar[Any] = ContextVar("builder")
_WRITTEN_OUT = 16


def _shaped(kind: Any, width: int) -> Any:
    return ir.VectorType(kind, width) if width > 1 else kind


def _arithmetic(on_floats: str, on_ints: str, swap: bool = False) -> Callable[..., "Value"]:
    def method(*operands: Any) -> "Value":
        instruction = on_floats if operands[0].kind == FLOAT else on_ints
        raw = _align(*operands)
        return Value(getattr(BUILDER.get(), instruction)(*(raw[::-1] if swap else raw)))

    return method


def _comparison(symbol: str) -> Callable[..., Any]:
    def method(a: "Value", b: Any) -> "Value":
        on_floats = "fcmp_unordered" if symbol == "!=" else "fcmp_ordered"
        compare = getattr(BUILDER.get(), on_floats if a.kind == FLOAT else "icmp_signed")
        return Value(compare(symbol, *_align(a, b)))

    return method


class Value:
    """A number that is known only when the kernel runs."""

    def __init__(self, raw: Any) -> None:
        self._raw = raw
        self.width = getattr(raw.type, "count", 1)
        self.kind = getattr(raw.type, "element", raw.type)

    def raw(self) -> Any:
        return self._raw

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", swap=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", swap=True)
    __floordiv__, __mod__ = _arithmetic("", "udiv"), _arithmetic("", "urem")
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "lshr")
    __and__ = __rand__ = _arithmetic("", "and_")
    __or__ = __ror__ = _arithmetic("", "or_")
    __xor__ = _arithmetic("", "xor")
    __neg__ = _arithmetic("fneg", "neg")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    __eq__, __ne__ = _comparison("=="), _comparison("!=")

    def __invert__(self) -> "Value":
        return self ^ True

    def __abs__(self) -> "Value":
        return intrinsic("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("a traced value is not known yet: use when() or select()")

    def _cast(self, instruction: str, kind: Any) -> "Value":
        return Value(getattr(BUILDER.get(), instruction)(self.raw(), _shaped(kind, self.width)))

    def reinterpret(self) -> "Value":
        """Read the bits of a double as an integer, or the reverse."""
        return self._cast("bitcast", INT if self.kind == FLOAT else FLOAT)

    def to_float(self) -> "Value":
        return self._cast("sitofp" if self.kind == INT else "uitofp", FLOAT)

    def to_int(self) -> "Value":
        return self._cast("fptosi" if self.kind == FLOAT else "zext", INT)

    def mask(self) -> "Value":
        """Pack a vector of truth values into the low bits of one integer."""
        return Value(BUILDER.get().bitcast(self.raw(), ir.IntType(self.width))).to_int()

    def any(self) -> "Value":
        """Whether a truth value holds in some lane."""
        return self if self.width == 1 else self.mask() != 0

    def count(self) -> "Value":
        """In how many lanes a truth value holds."""
        return Value(BUILDER.get().ctpop(self.mask().raw()))

    def lowest_bit(self) -> "Value":
        """Return the position of the lowest bit that is set, which must exist."""
        return Value(BUILDER.get().cttz(self.raw(), BOOL(1)))

    def fold(self, combine: Callable[["Value", "Value"], "Value"]) -> "Value":
        """Combine a vector's lanes into one value, half against half."""
        if self.width == 2:
            return combine(self.lane(0), self.lane(1))
        half, raw = self.width // 2, self.raw()
        picks = (ir.VectorType(ir.IntType(32), half)([*range(i, i + half)]) for i in (0, half))
        low, high = (Value(BUILDER.get().shuffle_vector(raw, raw, x)) for x in picks)
        return combine(low, high).fold(combine)

    def lane(self, index: Any) -> "Value":
        if self.width == 1:
            return self
        return Value(BUILDER.get().extract_element(self.raw(), known(index).raw()))


def known(value: Any, kind: Any = None) -> Value:
    """Return a Python number as a constant. A Value passes through."""
    if isinstance(value, Value):
        return value
    kind = kind or (BOOL if isinstance(value, bool) else FLOAT if isinstance(value, float) else INT)
    return Value(ir.Constant(kind, float(value) if kind == FLOAT else int(value)))


def lane_numbers(width: int) -> Value:
    """Return the vector 0, 1, 2, ..."""
    return Value(ir.VectorType(INT, width)([*range(width)])) if width > 1 else known(0)


def constants(numbers: Sequence[float]) -> Value:
    """Return a vector of doubles that are known when tracing."""
    return Value(ir.VectorType(FLOAT, len(numbers))(list(numbers)))


class _Splat(ir.Value):
    """A constant in every lane. llvmlite would write out each, which doubles a trace's time."""

    def __init__(self, kind: ir.VectorType, constant: ir.Constant) -> None:
        self.type, self._text = kind, f"splat ({constant})"

    def get_reference(self) -> str:
        return self._text

    def __str__(self) -> str:
        return f"{self.type} {self._text}"


def broadcast(value: Value, width: int) -> Value:
    if value.width == width:
        return value
    raw, kind = value.raw(), ir.VectorType(value.kind, width)
    if isinstance(raw, ir.Constant):
        return Value(_Splat(kind, raw))
    builder, blank = BUILDER.get(), _Splat(kind, value.kind(0))
    first = builder.insert_element(blank, raw, INT(0))
    return Value(builder.shuffle_vector(first, blank, ir.VectorType(ir.IntType(32), width)(None)))


def _align(*operands: Any, width: int = 1) -> list[Any]:
    """Give the operands one type and one width."""
    kind = next((x.kind for x in operands if isinstance(x, Value)), None)
    values = [known(x, kind) for x in operands]
    width = max(width, *(x.width for x in values))
    return [broadcast(x, width).raw() for x in values]


def gather(values: Sequence[Value]) -> Value:
    """Return a vector of single values."""
    if len(values) == 1:
        return values[0]
    vector = ir.Constant(ir.VectorType(values[0].kind, len(values)), None)
    for i, value in enumerate(values):
        vector = BUILDER.get().insert_element(vector, value.raw(), INT(i))
    return Value(vector)


def select(condition: Value, yes: Any, no: Any) -> Value:
    """Choose without branching."""
    builder = BUILDER.get()
    chosen = builder.select(condition.raw(), *_align(yes, no, width=condition.width))
    chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
    return Value(chosen)


def opaque(value: Value) -> Value:
    """Return `value`, but hide from LLVM how it was made."""
    return intrinsic("arithmetic.fence", value)


def smaller(a: Any, b: Any) -> Value:
    return select(a < b, a, b)


def larger(a: Any, b: Any) -> Value:
    return select(a > b, a, b)


def floor(x: Value) -> Value:
    return intrinsic("floor", x)


def sqrt(x: Value) -> Value:
    return intrinsic("sqrt", x)


def _call(symbol: str, raw: Sequence[Any], result: Any = None) -> Value:
    builder = BUILDER.get()
    function = builder.module.globals.get(symbol)
    if function is None:
        signature = ir.FunctionType(result or raw[0].type, [x.type for x in raw])
        function = ir.Function(builder.module, signature, symbol)
    return Value(builder.call(function, raw))


def intrinsic(name: str, *args: Any) -> Value:
    """Call an LLVM operation on doubles, such as "floor" or "sqrt"."""
    raw = _align(*args)
    width = Value(raw[0]).width
    return _call(f"llvm.{name}.{f'v{width}' if width > 1 else ''}f64", raw)


def c_library(name: str, *args: Any) -> Value:
    """Call a function of the C mathematics library, one lane at a time."""
    values = [Value(x) for x in _align(*args)]
    return gather([_call(name, [x.lane(i).raw() for x in values]) for i in range(values[0].width)])


def call(name: str, body: Callable[..., Value], *args: "Value | Array") -> Value:
    """Trace `body` only once in a kernel. It may read only its `args`, and returns a double."""
    raw = [x.pointer if isinstance(x, Array) else x.raw() for x in args]
    width, module = max(x.width for x in args), BUILDER.get().module
    if (symbol := f"{name} {width}") not in module.globals:
        kind = ir.FunctionType(_shaped(FLOAT, width), [x.type for x in raw])
        function = ir.Function(module, kind, symbol)
        function.linkage = "internal"
        own = [
            Array(inner, x.kind, x.width, x.stride) if isinstance(x, Array) else Value(inner)
            for x, inner in zip(args, function.args, strict=True)
        ]
        with writing(function):
            result = body(*own).raw()
            BUILDER.get().ret(result)
    return _call(symbol, raw)


def subroutine(name: str, body: Callable[..., Value]) -> Callable[..., Value]:
    """Return `body`, which after some uses in a kernel is called, and no longer written out.

    Calls are slower, but hundreds of copies of a long function take minutes to compile.
    """

    def use(*args: Value) -> Value:
        module = BUILDER.get().module
        module.uses = getattr(module, "uses", 0) + 1
        if module.uses <= _WRITTEN_OUT:
            return body(*args)
        return call(name, body, *map(Value, _align(*args)))

    return use


@contextmanager
def writing(function: ir.Function) -> Iterator[None]:
    """Trace the `with` block into a function."""
    entry, body = function.append_basic_block(), function.append_basic_block()
    ir.IRBuilder(entry).branch(body)  # the entry block collects the variables
    token = BUILDER.set(ir.IRBuilder(body))
    try:
        yield
    finally:
        BUILDER.reset(token)


class Array:
    """Memory of doubles or integers. Index i stands for `width` of them, from i × `stride` on."""

    numbers: NDArray[Any]
    """The contents as Python sees them, outside a trace."""

    def __init__(self, pointer: Any, kind: Any, width: int = 1, stride: Any = 1) -> None:
        self.pointer, self.kind, self.width, self.stride = pointer, kind, width, stride

    def rows(self, width: int, stride: Any) -> "Array":
        return Array(self.pointer, self.kind, width, stride)

    def like(self, other: "Array") -> "Array":
        """Return this memory, read as the kind of number that `other` holds."""
        return Array(self.pointer, other.kind, self.width, self.stride)

    def _address(self, index: Any) -> Any:
        offset = known(index * self.stride).raw()
        return BUILDER.get().gep(self.pointer, [offset], inbounds=True, source_etype=self.kind)

    def at(self, index: Any) -> "Array":
        """Return the part that starts at `index`."""
        return Array(self._address(index), self.kind, self.width, self.stride)

    def lane(self, index: Any) -> "Array":
        """Return one column of an array of vectors."""
        return self.rows(1, 1).at(index).rows(1, self.stride)

    def prefetch(self, *indices: Any) -> None:
        """Ask the CPU to start loading these items. They need not exist."""
        hints = [ir.IntType(32)(x) for x in (0, 3, 1)]  # for reading, into every cache, as data
        for index in indices:
            address = BUILDER.get().gep(self.pointer, [known(index).raw()], source_etype=self.kind)
            _call("llvm.prefetch.p0", [address, *hints], ir.VoidType())

    def __getitem__(self, index: Any) -> Value:
        kind = _shaped(self.kind, self.width)
        return Value(BUILDER.get().load(self._address(index), align=8, typ=kind))

    def __setitem__(self, index: Any, value: Any) -> None:
        value = broadcast(known(value, self.kind), self.width)
        if self.kind == FLOAT and self.width > 1:
            value = opaque(value)  # or LLVM may mask the store, which is slow on some CPUs
        BUILDER.get().store(value.raw(), self._address(index), align=8)


class Variable(Value):
    """A value that can be set again inside a branch or a loop. Each use reads it afresh."""

    def __init__(self, initial: Any, width: int = 1) -> None:
        super().__init__(*_align(initial, width=width))
        builder = BUILDER.get()
        with builder.goto_entry_block():
            self._address = builder.alloca(self._raw.type)
        builder.store(self._raw, self._address)

    def raw(self) -> Any:
        return BUILDER.get().load(self._address)

    def get(self) -> Value:
        """Return the present value, which a later `set` leaves alone."""
        return Value(self.raw())

    def set(self, value: Any) -> None:
        BUILDER.get().store(broadcast(known(value, self.kind), self.width).raw(), self._address)


def when(condition: Value, likely: bool | None = None) -> Any:
    """Run the `with` block if `condition` holds."""
    return BUILDER.get().if_then(condition.raw(), likely)


def either(condition: Value, yes: Callable[[], None], no: Callable[[], None]) -> None:
    """Run `yes` if `condition` holds, and `no` otherwise."""
    with BUILDER.get().if_else(condition.raw()) as branches:
        for branch, case in zip(branches, (yes, no), strict=True):
            with branch:
                case()


def finish(status: int) -> None:
    """Return from the kernel."""
    BUILDER.get().ret(INT(int(status)))


def finish_if(condition: Value, status: int) -> None:
    """Return from the kernel if `condition` holds, as it seldom does."""
    with when(condition, likely=False):
        finish(status)


@contextmanager
def loop(condition: Callable[[], Value]) -> Iterator[None]:
    """Repeat the `with` block while `condition()` holds."""
    builder = BUILDER.get()
    head, body, after = (builder.append_basic_block() for _ in range(3))
    builder.branch(head)
    builder.position_at_end(head)
    builder.cbranch(condition().raw(), body, after)
    builder.position_at_end(body)
    yield
    builder.branch(head)
    builder.position_at_end(after)


@contextmanager
def span(start: Any, stop: Any) -> Iterator[Value]:
    """Repeat the `with` block for each integer in range(start, stop)."""
    index = Variable(start)
    with loop(lambda: index < stop):
        yield index.get()
        index.set(index + 1)


@contextmanager
def each_bit(word: Value) -> Iterator[Value]:
    """Repeat the `with` block for the position of each bit that is set."""
    left = Variable(word)
    with loop(lambda: left != 0):
        yield left.lowest_bit()
        left.set(left & (left - 1))


def each_lane(condition: Value) -> AbstractContextManager[Value]:
    """Repeat the `with` block for the index of each lane in which `condition` holds."""
    return each_bit(condition.mask())


def switch(index: Value, cases: Sequence[Callable[[], None]]) -> None:
    """Run `cases[index]`."""
    builder = BUILDER.get()
    blocks = [builder.append_basic_block() for _ in cases]
    after = builder.append_basic_block()
    jump = builder.switch(index.raw(), blocks[0] if blocks else after)
    for i, (block, case) in enumerate(zip(blocks, cases, strict=True)):
        if i:
            jump.add_case(INT(i), block)
        builder.position_at_end(block)
        case()
        builder.branch(after)
    builder.position_at_end(after)
