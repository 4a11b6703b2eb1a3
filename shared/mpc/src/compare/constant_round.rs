//! Constant-round comparison by two holders and a helper (Algorithms 4, 5 and 6).
//!
//! Vectors here hold one row for each comparison: the bits of `2a + 1` or `2b`, highest first.

use std::convert::identity;

use super::Width;
use super::ring::Ring;
use super::round_trip::{Holder, Trip, answer, receive};
use crate::{Context, Gf251, Party, ProtocolError};

/// The trade between rounds and bits in [`private`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rounds {
    /// Algorithm 4: counts in a small ring, and takes a round to move the result out of it.
    Five,
    /// Algorithm 5: counts in the result's own field.
    Four,
}

/// Compares party 1's `numbers` with party 2's, while party 3 runs [`assist`].
///
/// The two parties' results add up to 1 where the first's number is at least the second's, else to 0.
pub async fn private(
    ctx: &mut Context<'_>,
    width: Width,
    rounds: Rounds,
    numbers: &[u128],
) -> Result<Vec<Gf251>, ProtocolError> {
    ctx.require_parties(3)?;
    if ctx.me() == Party::THIRD {
        return Err(ProtocolError::Input("party 3 has no numbers; it assists"));
    }
    let plan = Plan::new(width, rounds);
    let first = ctx.me() == Party::FIRST;
    // A holder's own bits, against zeros at the other, already share both `a` and `a xor b`.
    let mine = plan.rows(numbers, first.into())?;
    let a = if first { mine.clone() } else { vec![0; mine.len()] };
    let ones_of_a = plan.count_ones(&a);

    ctx.advance();
    let mut holder = Holder::meet(ctx).await?;
    let differences = holder.convert(plan.widen(), mine).await?;
    Ok(into_field(&plan.decide(&mut holder, a, &ones_of_a, differences).await?))
}

/// Party 3's part in `count` comparisons by [`private`]. It learns nothing, and gets no result.
pub async fn assist(
    ctx: &mut Context<'_>,
    width: Width,
    rounds: Rounds,
    count: usize,
) -> Result<(), ProtocolError> {
    ctx.require_parties(3)?;
    if ctx.me() != Party::THIRD {
        return Err(ProtocolError::Input("only party 3 assists"));
    }
    ctx.advance();
    Plan::new(width, rounds).serve(ctx, count, 1).await
}

/// Compares numbers that three or more parties share by exclusive or (Algorithm 6).
///
/// The result is shared additively among them all. Parties 1 to 3 do the work, so however many
/// there are, two of those three must not collude.
pub async fn shared(
    ctx: &mut Context<'_>,
    width: Width,
    a: &[u128],
    b: &[u128],
) -> Result<Vec<Gf251>, ProtocolError> {
    ctx.require_parties(ctx.everyone().len().max(3))?;
    if a.len() != b.len() {
        return Err(ProtocolError::Input("there must be as many numbers on each side"));
    }
    let plan = Plan::new(width, Rounds::Five);
    let count = a.len();
    let mut bits = plan.rows(a, (ctx.me() == Party::FIRST).into())?;
    bits.extend(plan.rows(b, 0)?);
    let others = ctx.everyone() - ctx.everyone().lowest(2);

    ctx.advance();
    if others.contains(ctx.me()) {
        ctx.send(Party::SECOND, &Ring::BITS.pack(&bits));
        plan.serve(ctx, count, 2).await?;
        ctx.advance();
        let mut result = receive(ctx, Party::FIRST, Ring::OUTPUT, count).await?;
        Ring::OUTPUT.add_all(&mut result, &receive(ctx, Party::SECOND, Ring::OUTPUT, count).await?);
        return Ok(into_field(&result));
    }

    if ctx.me() == Party::SECOND {
        for other in others.iter() {
            let theirs = receive(ctx, other, Ring::BITS, bits.len()).await?;
            Ring::BITS.add_all(&mut bits, &theirs);
        }
    }
    let mut holder = Holder::meet(ctx).await?;
    let a = bits[..count * plan.row].to_vec();
    Ring::BITS.add_all(&mut bits[a.len()..], &a);
    // No one knows `a`, so its bits move to the counting ring along with those of `a xor b`.
    let mut widened = holder.convert(plan.widen(), bits).await?;
    let differences = widened.split_off(a.len());
    let mut result = plan.decide(&mut holder, a, &plan.count_ones(&widened), differences).await?;

    ctx.advance();
    for other in others.iter() {
        let part = Ring::OUTPUT.random(&mut ctx.rng, count);
        Ring::OUTPUT.sub_all(&mut result, &part);
        ctx.send(other, &Ring::OUTPUT.pack(&part));
    }
    Ok(into_field(&result))
}

/// The public parameters of a batch, and the steps that the three algorithms have in common.
#[derive(Clone, Copy)]
struct Plan {
    width: Width,
    rounds: Rounds,
    /// The bits in `2a + 1`.
    row: usize,
    /// Where the highest difference is found.
    counting: Ring,
    /// Where ones are counted.
    tally: Ring,
}

impl Plan {
    fn new(width: Width, rounds: Rounds) -> Self {
        let counting = Ring::counting(width);
        let tally = if rounds == Rounds::Five { counting } else { Ring::OUTPUT };
        Self { width, rounds, row: width.bits() + 1, counting, tally }
    }

    /// Steps 5 to 11, from shares of `a`'s bits, of its count of ones, and of `a xor b`.
    async fn decide(
        self,
        holder: &mut Holder<'_, '_>,
        a: Vec<u16>,
        ones_of_a: &[u16],
        differences: Vec<u16>,
    ) -> Result<Vec<u16>, ProtocolError> {
        let mut flipped = self.mark_highest(holder, differences).await?;
        Ring::BITS.add_all(&mut flipped, &a);
        let ones_after = self.count_ones(&holder.convert(self.recount(), flipped).await?);

        let (ring, one) = (self.tally, holder.one());
        let decide = |(&before, after)| ring.halve(ring.add(ring.sub(before, after), one));
        let results = ones_of_a.iter().zip(ones_after).map(decide).collect();
        match self.rounds {
            Rounds::Five => holder.convert(self.deliver(), results).await,
            Rounds::Four => Ok(results),
        }
    }

    /// The helper's side of the first conversion, of `vectors` rows a comparison, and of `decide`.
    async fn serve(
        self,
        ctx: &mut Context<'_>,
        count: usize,
        vectors: usize,
    ) -> Result<(), ProtocolError> {
        let len = count * self.row;
        answer(ctx, self.widen(), vectors * len, identity).await?;
        answer(ctx, self.locate(), len, |value| (value == 0).into()).await?;
        answer(ctx, self.recount(), len, identity).await?;
        if self.rounds == Rounds::Five {
            answer(ctx, self.deliver(), count, identity).await?;
        }
        Ok(())
    }

    /// Steps 5 to 7(a): shared bits that are 1 only at the highest difference.
    ///
    /// Scaled and rotated at random, a row shows the helper uniform nonzero values and one zero in
    /// a uniform place.
    async fn mark_highest(
        self,
        holder: &mut Holder<'_, '_>,
        mut rows: Vec<u16>,
    ) -> Result<Vec<u16>, ProtocolError> {
        let (ring, one) = (self.counting, holder.one());
        let scales = ring.random_nonzero(&mut holder.common, rows.len());
        let shifts = Ring::new(self.row as u16).random(&mut holder.common, rows.len() / self.row);

        rows.chunks_mut(self.row).for_each(|row| zero_at_first_one(ring, one, row));
        rows.iter_mut().zip(scales.iter()).for_each(|(value, &by)| *value = ring.mul(*value, by));
        for (row, &shift) in rows.chunks_mut(self.row).zip(shifts.iter()) {
            row.rotate_right(shift.into());
        }
        let mut marks = holder.ask(self.locate(), rows).await?;
        for (row, &shift) in marks.chunks_mut(self.row).zip(shifts.iter()) {
            row.rotate_left(shift.into());
        }
        Ok(marks)
    }

    fn widen(self) -> Trip {
        Trip { from: Ring::BITS, to: self.counting }
    }

    fn locate(self) -> Trip {
        Trip { from: self.counting, to: Ring::BITS }
    }

    fn recount(self) -> Trip {
        Trip { from: Ring::BITS, to: self.tally }
    }

    fn deliver(self) -> Trip {
        Trip { from: self.tally, to: Ring::OUTPUT }
    }

    fn count_ones(self, rows: &[u16]) -> Vec<u16> {
        rows.chunks(self.row).map(|row| self.tally.sum(row)).collect()
    }

    /// Each number's bits, with `appended` below them.
    fn rows(self, numbers: &[u128], appended: u16) -> Result<Vec<u16>, ProtocolError> {
        if numbers.iter().any(|&number| number > self.width.largest()) {
            return Err(ProtocolError::Input("a number is wider than the comparison"));
        }
        let mut rows = Vec::with_capacity(numbers.len() * self.row);
        for number in numbers {
            rows.extend((0..self.width.bits()).rev().map(|bit| (number >> bit) as u16 & 1));
            rows.push(appended);
        }
        Ok(rows)
    }
}

/// Steps 5(c) to 5(g). With `s` the running sum of the bits, `s[i-1] + s[i] - 1` is -1 before the
/// first 1, zero at it, and from 1 to twice the width after it, so it never wraps to a second zero.
fn zero_at_first_one(ring: Ring, one: u16, row: &mut [u16]) {
    let mut before = 0;
    for value in row {
        let sum = ring.add(before, *value);
        *value = ring.sub(ring.add(before, sum), one);
        before = sum;
    }
}

fn into_field(values: &[u16]) -> Vec<Gf251> {
    values.iter().map(|&value| Gf251::new(value.into())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::World;

    #[test]
    fn example_b1() {
        let plan = Plan::new(Width::new(5).unwrap(), Rounds::Five);
        let a = plan.rows(&[15], 1).unwrap();
        let mut e = plan.rows(&[13], 0).unwrap();
        assert_eq!((&a[..], &e[..]), (&[0, 1, 1, 1, 1, 1][..], &[0, 1, 1, 0, 1, 0][..]));
        assert_eq!(plan.count_ones(&a), [5]);
        Ring::BITS.add_all(&mut e, &a);
        assert_eq!(e, [0, 0, 0, 1, 0, 1]);

        let mut gamma = e.clone();
        zero_at_first_one(plan.counting, 1, &mut gamma);
        let minus_one = plan.counting.sub(0, 1);
        assert_eq!(gamma, [minus_one, minus_one, minus_one, 0, 1, 2]);

        let run = World::new(3, 1).run(async |ctx| {
            ctx.advance();
            if ctx.me() == Party::THIRD {
                answer(ctx, plan.locate(), 6, |value| (value == 0).into()).await.unwrap();
                return vec![0; 6];
            }
            let mut holder = Holder::meet(ctx).await.unwrap();
            let share = e.iter().map(|bit| bit * holder.one()).collect();
            plan.mark_highest(&mut holder, share).await.unwrap()
        });
        let mut h = run.outputs[0].clone();
        Ring::BITS.add_all(&mut h, &run.outputs[1]);
        assert_eq!(h, [0, 0, 0, 1, 0, 0]);
        Ring::BITS.add_all(&mut h, &a);
        assert_eq!(h, [0, 1, 1, 0, 1, 1]);
        assert_eq!(plan.count_ones(&h), [4]);
    }

    /// As printed, step 5(f) adds each running sum to the previous result, not to the previous sum.
    #[test]
    fn there_is_one_zero_where_the_printed_step_5f_wraps_to_more() {
        let plan = Plan::new(Width::BYTE, Rounds::Five);
        let ring = plan.counting;
        let printed = |row: &mut [u16]| {
            let (mut sum, mut gamma) = (0, 0);
            for value in row {
                sum = ring.add(sum, *value);
                gamma = ring.add(gamma, sum);
                *value = ring.sub(gamma, 1);
            }
        };
        let ambiguous = |step: &dyn Fn(&mut [u16])| -> Vec<u128> {
            let is_ambiguous = |&xor: &u128| {
                let mut row = plan.rows(&[xor], 1).unwrap();
                step(&mut row);
                row.iter().filter(|&&value| value == 0).count() != 1
            };
            (0..256).filter(is_ambiguous).collect()
        };
        assert_eq!(ambiguous(&|row| zero_at_first_one(ring, 1, row)), []);
        let wrong = ambiguous(&printed);
        assert_eq!((wrong.len() * 256, wrong[0]), (13_056, 29));
    }
}
