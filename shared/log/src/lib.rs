//! A Byzantine-fault-tolerant log on the Malachite Tendermint core.
