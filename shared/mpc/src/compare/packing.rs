//! Values of 1 to 9 bits, packed end to end with the lowest bit first.

/// The codec for one size of value. Fixing the size at compile time makes every shift a constant.
pub(super) struct Packing {
    pub(super) write: fn(&[u16], &mut [u8]),
    pub(super) read: fn(&[u8], &mut [u16]),
}

pub(super) const PACKINGS: [Packing; 9] = [
    of::<1>(),
    of::<2>(),
    of::<3>(),
    of::<4>(),
    of::<5>(),
    of::<6>(),
    of::<7>(),
    of::<8>(),
    of::<9>(),
];

/// Eight values fill exactly `BITS` bytes, so they go in groups of eight.
const fn of<const BITS: usize>() -> Packing {
    Packing {
        write: |values, bytes| in_groups(values, bytes, write_group::<BITS>),
        read: |bytes, values| in_groups(bytes, values, read_group::<BITS>),
    }
}

fn write_group<const BITS: usize>(values: [u16; 8]) -> [u8; BITS] {
    let word = values.iter().rfold(0, |word, &value| word << BITS | u128::from(value));
    std::array::from_fn(|index| word.to_le_bytes()[index])
}

fn read_group<const BITS: usize>(bytes: [u8; BITS]) -> [u16; 8] {
    let word = bytes.iter().rfold(0, |word, &byte| word << 8 | u128::from(byte));
    std::array::from_fn(|index| (word >> (index * BITS)) as u16 & ((1 << BITS) - 1))
}

/// Converts group by group, padding a last partial group with zeros.
fn in_groups<A: Copy + Default, B: Copy, const FROM: usize, const TO: usize>(
    input: &[A],
    output: &mut [B],
    convert: impl Fn([A; FROM]) -> [B; TO],
) {
    let whole = (input.len() / FROM).min(output.len() / TO);
    let (input, input_rest) = input.split_at(whole * FROM);
    let (output, output_rest) = output.split_at_mut(whole * TO);
    for (to, &from) in output.as_chunks_mut().0.iter_mut().zip(input.as_chunks().0) {
        *to = convert(from);
    }
    let last = convert(std::array::from_fn(|at| input_rest.get(at).copied().unwrap_or_default()));
    output_rest.iter_mut().zip(last).for_each(|(to, value)| *to = value);
}
