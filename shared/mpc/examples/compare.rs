//! Two parties learn whose number is larger, and nothing else. A third helps, and learns nothing.
//!
//! ```text
//! cargo run -p blindwall-mpc --example compare -- 1500000 900000
//! ```

use std::error::Error;

use blindwall_mpc::compare::{self, Rounds, Width};
use blindwall_mpc::{Gf251, World};

const USAGE: &str = "give two whole numbers below 2^64, such as: 1500000 900000";

fn main() -> Result<(), Box<dyn Error>> {
    let numbers: Result<Vec<u64>, _> = std::env::args().skip(1).map(|text| text.parse()).collect();
    let numbers: [u64; 2] = numbers.ok().and_then(|list| list.try_into().ok()).ok_or(USAGE)?;
    let width = Width::new(64).expect("64 is from 1 to 128");

    // A `World` plays every party here. Real ones would each make a `Context` over a `Channel`.
    let run = World::new(3, rand::random()).run(async |ctx| match numbers.get(ctx.me().index()) {
        Some(&mine) => compare::private(ctx, width, Rounds::Five, &[mine.into()]).await,
        None => compare::assist(ctx, width, Rounds::Five, 1).await.map(|()| Vec::new()),
    });

    let shares = run.outputs.into_iter().collect::<Result<Vec<_>, _>>()?;
    let (first, second) = (shares[0][0], shares[1][0]);
    let bytes: usize = run.transcript.iter().map(|message| message.payload.len()).sum();
    println!(
        "After {bytes} bytes, the two hold the shares {} and {}.",
        first.value(),
        second.value()
    );
    if first + second == Gf251::ONE {
        println!("They add up to 1 modulo 251: the first number is at least the second.");
    } else {
        println!("They add up to 0 modulo 251: the second number is larger.");
    }
    Ok(())
}
