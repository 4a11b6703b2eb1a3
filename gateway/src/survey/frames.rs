//! Notices frames that cross a filtered bridge without being shown to the IP hooks.

use std::time::{Duration, Instant};

use prometheus::IntCounterVec;

use crate::kernel::frame_table::FrameTable;
use crate::kernel::proc::BridgeSysctls;
use crate::problem::{Problem, Reason};
use crate::ruleset::Encapsulation;

/// How long after such a frame the gateway stays not ready.
const MEMORY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct FrameWatch {
    table: Option<FrameTable>,
    /// For each of [`Encapsulation::ALL`], its count and when that last rose.
    seen: [(u64, Option<Instant>); Encapsulation::ALL.len()],
}

impl FrameWatch {
    /// Watches these bridge ports from now on, adds new frames to `metric`, and reports recent
    /// ones.
    pub fn look(
        &mut self,
        ports: &[String],
        sysctls: BridgeSysctls,
        metric: &IntCounterVec,
    ) -> Vec<Problem> {
        if ports.is_empty() {
            *self = Self::default();
            return Vec::new();
        }
        let unseen = Encapsulation::ALL.into_iter().filter(|kind| match kind {
            Encapsulation::Vlan => !sysctls.vlan,
            Encapsulation::Pppoe => !sysctls.pppoe,
            Encapsulation::Qinq => true,
        });
        self.count(ports, &Vec::from_iter(unseen), metric).unwrap_or_else(|error| {
            *self = Self::default();
            vec![Reason::BridgeTags.because(format!(
                "cannot watch the bridge for VLAN, QinQ and PPPoE frames ({error}): \
                 that needs Linux 5.12, and nf_tables for the family bridge"
            ))]
        })
    }

    fn count(
        &mut self,
        ports: &[String],
        unseen: &[Encapsulation],
        metric: &IntCounterVec,
    ) -> std::io::Result<Vec<Problem>> {
        let table = match &mut self.table {
            Some(table) => table,
            none => none.insert(FrameTable::open()?),
        };
        table.watch(ports, unseen)?;
        let mut problems = Vec::new();
        for &kind in unseen {
            let (counted, last) = &mut self.seen[kind as usize];
            let count = table.count(kind)?;
            if count > *counted {
                metric.with_label_values(&[kind.label()]).inc_by(count - *counted);
                *counted = count;
                *last = Some(Instant::now());
            }
            if last.is_some_and(|last| last.elapsed() < MEMORY) {
                problems.push(Reason::BridgeFrames.because(advice(kind)));
            }
        }
        Ok(problems)
    }
}

fn advice(kind: Encapsulation) -> &'static str {
    match kind {
        Encapsulation::Vlan => {
            "VLAN frames are crossing the bridge unchecked: \
             run `sysctl net.bridge.bridge-nf-filter-vlan-tagged=1`"
        }
        Encapsulation::Pppoe => {
            "PPPoE frames are crossing the bridge unchecked: \
             run `sysctl net.bridge.bridge-nf-filter-pppoe-tagged=1`"
        }
        Encapsulation::Qinq => {
            "QinQ frames are crossing the bridge unchecked, since Linux looks through one VLAN tag \
             only: bridge VLAN devices that take the outer tag off"
        }
    }
}
