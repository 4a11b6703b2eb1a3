//! Drives the real binaries through their command lines, against a plain model of the rules.
//!
//! Variables make the quick tests long ones, or replay them with another seed:
//!
//! | Variable | Default | Sets |
//! |---|---|---|
//! | `BLINDWALL_SEED` | 1 | every random choice of the tests |
//! | `BLINDWALL_KILLS` | 9 | the rounds of `kill -9` |
//! | `BLINDWALL_REPLACEMENTS` | 4 | the rounds of `kill -9` while a server is replaced |
//! | `BLINDWALL_PATCHES` | 300 | the patches before the deal that must free their space |
//! | `BLINDWALL_DECISIONS` | 4200 | the decisions in CrowdSec, which must pass 4,096 |
//! | `BLINDWALL_SOAK_SECONDS` | 8 | the length of the soak |
//! | `BLINDWALL_VAULT_STEPS` | 72 | the mixed updates in several vaults |
//! | `BLINDWALL_REAL_LISTS` | none | the folder of real blocklists |

mod approvals;
mod commands;
mod concurrency;
mod contention;
mod crashes;
mod demo;
mod fail2ban;
mod faults;
mod feeds;
mod healing;
mod history;
mod keygen;
mod limits;
mod listeners;
mod lists;
mod live;
mod monitoring;
mod origins;
mod packets;
mod random_walk;
mod recovery;
mod replacing;
mod rules;
mod schemes;
mod secrecy;
mod soak;
mod sources;
mod support;
mod table;
mod testbed;
mod vaults;
