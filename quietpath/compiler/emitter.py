"""From a listing's structure to LLVM: one loop over tiles of paths, with a vector lane for each path.

    fault = routine(the address of each row, the number of tiles)

`fault` is the first check that failed, or else NO_FAULT. What all paths share is worked out before the loop.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from llvmlite import ir

from quietpath.compiler.listing import ALWAYS, Access, Instruction, Output, Structure
from quietpath.compiler.tables import add_to_table, read_entries
from quietpath.graph.nodes import Op
from quietpath.numerics import functions
from quietpath.numerics.groups import GROUPS
from quietpath.numerics.lanes import FLOAT, TRUTH, WORD, Lanes

NAME = "routine"
NO_FAULT = 2**62

_POINTER = ir.PointerType()


def _exp(x: Lanes) -> Lanes:
    return (x > functions.LARGEST_EXPONENT).select(math.inf, functions.exp(x))


def _log(x: Lanes) -> Lanes:
    return (x > 0.0).select(functions.log(x.maximum(functions.TINY)), math.nan)


def _quantile(p: Lanes) -> Lanes:
    return functions.norm_ppf(p.maximum(functions.TINY).minimum(functions.BELOW_ONE))


_OF_NUMBERS: dict[Op, Callable[..., Lanes]] = {
    Op.ADD: operator.add,
    Op.SUBTRACT: operator.sub,
    Op.MULTIPLY: operator.mul,
    Op.DIVIDE: operator.truediv,
    Op.POWER: operator.pow,
    Op.FLOOR: Lanes.floor,
    Op.MIN: Lanes.minimum,
    Op.MAX: Lanes.maximum,
    Op.ABS: abs,
    Op.EXP: _exp,
    Op.LOG: _log,
    Op.NORMAL: functions.norm_cdf,
    Op.QUANTILE: _quantile,
    Op.SQRT: Lanes.sqrt,
    Op.LESS: operator.lt,
    Op.LESS_OR_EQUAL: operator.le,
    Op.EQUAL: Lanes.equals,
}


def emit(structure: Structure, width: int) -> ir.Module:
    """Return the routine for tiles of `width` paths, which must divide the number of groups."""
    emitter = _Emitter(structure, width)
    each_tile = emitter.emit_what_paths_share()
    emitter.emit_loop(each_tile)
    return emitter.builder.module


class _Emitter:
    def __init__(self, structure: Structure, width: int) -> None:
        self.rows, self.instructions, self.outputs, self.may_fuse = structure
        self.width, self.vector = width, ir.VectorType(FLOAT, width)
        function = ir.Function(ir.Module(), ir.FunctionType(WORD, [_POINTER, WORD]), NAME)
        function.attributes.alignstack = 64  # so that no spilled vector straddles two cache lines
        addresses, self.tiles = function.args
        self.builder = builder = ir.IRBuilder(function.append_basic_block())
        self.addresses = [
            builder.load(builder.gep(addresses, [WORD(row)], source_etype=WORD), typ=_POINTER)
            for row in range(len(self.rows))
        ]
        self.zero = Lanes(builder, self.vector(None))
        self.values: dict[int, Lanes] = {}
        self.first_path: Any = None  # of the tile
        self.fault: Any = WORD(NO_FAULT)

    def emit_what_paths_share(self) -> list[int]:
        """Emit the instructions that are the same on all paths, and return the others."""
        others = []
        for number, instruction in enumerate(self.instructions):
            access = Access.READ_SHARED if instruction.row is None else self.rows[instruction.row][0]
            if access is Access.READ_SHARED and all(each in self.values for each in instruction.operands):
                self._emit(number)
            else:
                others.append(number)
        return others

    def emit_loop(self, numbers: list[int]) -> None:
        builder, before = self.builder, self.builder.block
        top, after = builder.append_basic_block(), builder.append_basic_block()
        paths = builder.mul(self.tiles, WORD(self.width))
        builder.branch(top)

        builder.position_at_end(top)
        first_path, fault = builder.phi(WORD), builder.phi(WORD)
        first_path.add_incoming(WORD(0), before)
        fault.add_incoming(self.fault, before)
        self.first_path, self.fault = first_path, fault
        self._emit_in_order(numbers)
        self._write_outputs()

        next_path = builder.add(first_path, WORD(self.width))
        first_path.add_incoming(next_path, builder.block)
        fault.add_incoming(self.fault, builder.block)
        builder.cbranch(builder.icmp_signed("<", next_path, paths), top, after)
        builder.position_at_end(after)
        builder.ret(self.fault)

    def _emit_in_order(self, numbers: list[int]) -> None:
        """Put each guarded instruction off until it is needed, so that many share one branch."""
        put_off: dict[int, list[int]] = defaultdict(list)
        for number in numbers:
            instruction = self.instructions[number]
            if instruction.guard != ALWAYS:
                put_off[instruction.guard].append(number)
                continue
            if any(each not in self.values for each in instruction.operands):
                guard = instruction.operands[0]
                self._emit_guarded(guard, put_off.pop(guard))
            self._emit(number)

    def _emit_guarded(self, guard: int, numbers: list[int]) -> None:
        inside = set(numbers)
        users = (each for number, each in enumerate(self.instructions) if number not in inside)
        used_later = sorted(inside.intersection(operand for each in users for operand in each.operands))

        def work() -> list[Lanes]:
            for number in numbers:
                self._emit(number)
            return [self._number(each) for each in used_later]

        self.values.update(zip(used_later, self._truth(guard).if_any(work), strict=True))

    def _number(self, instruction: int) -> Lanes:
        value = self.values[instruction]
        return value.select(1.0, 0.0) if value.element == TRUTH else value

    def _truth(self, instruction: int) -> Lanes:
        value = self.values[instruction]
        return value if value.element == TRUTH else ~value.equals(0.0)

    def _emit(self, number: int) -> None:
        instruction = self.instructions[number]
        match instruction.op, instruction.operands:
            case Op.CONSTANT, _:
                value = self.zero.constant(instruction.detail)
            case Op.GIVEN | Op.ENTRY, _:
                value = self._read(instruction)
            case Op.SELDOM, (truth,):
                value = self._truth(truth)
            case Op.SELECT, (truth, yes, no):
                value = self._truth(truth).select(self._number(yes), self._number(no))
            case Op.CHECK, (checked, *where):
                is_finite = abs(self._number(checked)) < math.inf
                if where:
                    self._note_fault(number, ~is_finite & self._truth(*where))
                value = is_finite.select(self._number(checked), 0.0)
            case op, operands:
                value = _OF_NUMBERS[op](*map(self._number, operands))
                if self.may_fuse and op in (Op.ADD, Op.SUBTRACT, Op.MULTIPLY):
                    value.value.flags.append("contract")
        self.values[number] = value

    def _note_fault(self, number: int, fails: Lanes) -> None:
        is_first = self.builder.and_(fails.any(), self.builder.icmp_signed("<", WORD(number), self.fault))
        self.fault = self.builder.select(is_first, WORD(number), self.fault)

    def _read(self, instruction: Instruction) -> Lanes:
        assert instruction.row is not None
        address, (access, shape) = self.addresses[instruction.row], self.rows[instruction.row]
        if access is Access.READ_SHARED:
            return Lanes.splat(self.builder, self.builder.load(address, typ=FLOAT), self.width)
        if access is Access.READ:
            return self._load(self._element(address, self.first_path))
        # Entries come in pairs. LLVM merges the loads that the two of a pair repeat.
        pair, place = divmod(int(instruction.detail), 2)
        return read_entries(address, shape, self._number(*instruction.operands), 2 * pair)[place]

    def _element(self, address: Any, index: Any) -> Any:
        return self.builder.gep(address, [index], source_etype=FLOAT)

    def _load(self, address: Any) -> Lanes:
        return Lanes(self.builder, self.builder.load(address, typ=self.vector, align=8))

    def _write_outputs(self) -> None:
        first_group = self.builder.urem(self.first_path, WORD(GROUPS))
        to_tables: dict[tuple[int, int], dict[int, Lanes]] = defaultdict(dict)
        for output in self.outputs:
            if output.entry is None:
                self._write(output, first_group)
            else:
                entry = self.instructions[output.entry]
                to_tables[output.row, entry.operands[0]][int(entry.detail)] = self._number(output.value)
        for (row, table_row), amounts in to_tables.items():
            add_to_table(
                self.addresses[row], self.rows[row][1], self._number(table_row), first_group, amounts
            )

    def _write(self, output: Output, first_group: Any) -> None:
        (access, _), value = self.rows[output.row], self._number(output.value)
        index = first_group if access is Access.ADD_BY_GROUP else self.first_path
        address = self._element(self.addresses[output.row], index)
        if access is not Access.STORE:
            value += self._load(address)
        self.builder.store(value.value, address, align=8)
