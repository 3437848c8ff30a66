"""Spectra as 32-bit words, and the transposition that puts time along the vector registers.

A word holds 32 / nbits neighbouring channels, the first in its lowest bits, or one float. Moving
whole words is cheap, and a channel is then a shift and a mask away, at any bit depth.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from lunfit_kernels.jit import array_parts, inline_kernel, kernel

Words = NDArray[np.uint32]
Singles = NDArray[np.float32]

# A sample this far from its channel's mean, in weighted σ, is corrupt and counts as the mean.
CORRUPT = np.float32(1e6)
_TILE = 16  # words in one cache line


def aligned_words(rows: int, columns: int, zeroed: bool = True, padded: bool = False) -> Words:
    """An array that starts on a cache line, so that no vector load or store straddles two.

    If `padded`, each row is an odd number of lines long. Rows a power of two apart would all
    compete for the same few cache sets.
    """
    if padded:
        columns = (-(-columns // _TILE) | 1) * _TILE
    memory = (np.zeros if zeroed else np.empty)(rows * columns + _TILE, dtype=np.uint32)
    start = -memory.ctypes.data // 4 % _TILE
    return memory[start : start + rows * columns].reshape(rows, columns)


@intrinsic
def _field(typing_context: Any, word: Any, shift: Any, top: Any) -> Any:
    """(word >> shift) & top as a float. Numba itself would widen to 64 bits and halve the speed."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shifted = builder.lshr(arguments[0], arguments[1])
        return builder.sitofp(builder.and_(shifted, arguments[2]), ir.FloatType())

    return types.float32(types.uint32, types.uint32, types.uint32), generate


@inline_kernel
def level(word: Any, shift: Any, top: Any) -> Any:
    """The integer sample that starts at bit `shift` of `word`; `top` is its highest level."""
    return _field(word, np.uint32(shift), np.uint32(top))


@inline_kernel
def place_of(index: int, nbits: int, high_bits_first: bool) -> tuple[int, int]:
    """The word that holds this level of a spectrum, and the bit at which it starts."""
    return index * nbits // 32, (index * nbits % 32) ^ (8 - nbits if high_bits_first else 0)


@intrinsic
def _transpose_tile(
    typing_context: Any, source: Any, row: Any, column: Any, target: Any, flip: Any
) -> Any:
    """Move one square tile through registers. LLVM picks the shuffles that the processor has."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.IntType(32), _TILE)

        def address(position: int, first: Any, step: int, second: Any) -> Any:
            array = array_parts(context, builder, signature.args[position], arguments[position])
            line = builder.add(first, ir.Constant(first.type, step))
            start = builder.mul(line, builder.extract_value(array.shape, 1))
            pointer = builder.gep(array.data, [builder.add(start, second)])
            return builder.bitcast(pointer, vector.as_pointer())

        half = _TILE // 2
        zipped = [lane for i in range(half) for lane in (i, i + _TILE)]
        masks = [ir.Constant(vector, [lane + offset for lane in zipped]) for offset in (0, half)]
        flips = builder.insert_element(ir.Constant(vector, 0), arguments[4], vector.element(0))
        flips = builder.shuffle_vector(flips, flips, ir.Constant(vector, 0))
        lines = [
            builder.load(address(0, arguments[1], i, arguments[2]), align=4) for i in range(_TILE)
        ]
        # Interleaving the two halves log2(n) times transposes n lines.
        for _ in range(half.bit_length()):
            lines = [
                builder.shuffle_vector(lines[i], lines[i + half], mask)
                for i in range(half)
                for mask in masks
            ]
        for i, line in enumerate(lines):
            builder.store(builder.xor(line, flips), address(3, arguments[2], i, arguments[1]), 4)

    if source.layout != "C" or target.layout != "C":
        return None
    return types.void(source, types.int64, types.int64, target, types.uint32), generate


@kernel
def transpose(source: Words, rows: int, columns: int, target: Words, flip: int) -> None:
    """target[j, i] = source[i, j] ^ flip. Flipping the sign bits makes signed samples unsigned."""
    bits = np.uint32(flip)
    tiled_rows, tiled_columns = rows - rows % _TILE, columns - columns % _TILE
    for row in range(0, tiled_rows, _TILE):
        for column in range(0, tiled_columns, _TILE):
            _transpose_tile(source, row, column, target, bits)
    for row in range(rows):
        for column in range(tiled_columns if row < tiled_rows else 0, columns):
            target[column, row] = source[row, column] ^ bits
