//! A test for membership in a set of addresses, quick enough to apply to every reference in the heap.

use super::AddrSet;

/// The set behind a bitmap that is small enough to stay in the cache.
pub struct Filter<'a> {
    bits: Vec<u32>,
    shift: u32,
    exact: &'a AddrSet,
}

#[inline(always)]
fn bit_of(address: usize, shift: u32) -> u32 {
    (address as u32).wrapping_mul(0x9E37_79B1) >> shift
}

#[cold]
#[inline(never)]
fn has_exactly(exact: &AddrSet, address: usize) -> bool {
    exact.contains(&address)
}

impl<'a> Filter<'a> {
    pub fn new(exact: &'a AddrSet) -> Self {
        let size = (exact.len() * 128).next_power_of_two().clamp(1 << 12, 1 << 24);
        let (mut bits, shift) = (vec![0; size / 32], 32 - size.trailing_zeros());
        for bit in exact.iter().map(|&address| bit_of(address, shift)) {
            bits[bit as usize / 32] |= 1 << (bit % 32);
        }
        Self { bits, shift, exact }
    }

    pub fn is_empty(&self) -> bool {
        self.exact.is_empty()
    }

    #[inline(always)]
    pub fn has<T>(&self, pointer: *mut T) -> bool {
        self.test()(pointer)
    }

    /// `has` as a visitor, which holds all that it reads and so follows one pointer fewer.
    #[inline(always)]
    pub fn test<T>(&self) -> impl Fn(*mut T) -> bool {
        let (bits, shift, exact) = (self.bits.as_slice(), self.shift, self.exact);
        move |pointer| {
            let bit = bit_of(pointer as usize, shift);
            // SAFETY: `shift` leaves fewer than `32 * bits.len()` values.
            let word = unsafe { bits.get_unchecked(bit as usize / 32) };
            word & (1 << (bit % 32)) != 0 && has_exactly(exact, pointer as usize)
        }
    }
}
