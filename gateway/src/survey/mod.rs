//! Follows the machine as it changes: its interfaces, routes, sysctls and other firewall tables.
//!
//! It has its own thread, which alone changes the gateway's [`Settings`], and so also reloads them.

mod coverage;
mod frames;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use self::coverage::{Coverage, FormerNames, Machine};
use self::frames::FrameWatch;
use crate::config::Config;
use crate::gateway::{Gateway, Settings};
use crate::kernel::links::{self, LinkEvents, News};
use crate::kernel::other_tables::OtherTables;
use crate::kernel::proc;
use crate::problem::{Problem, Reason};
use crate::site::Site;

/// How often things are read whose changes the kernel does not announce.
const POLL: Duration = Duration::from_millis(100);

/// What a survey found.
#[derive(Clone, Default)]
pub struct Survey {
    pub site: Site,
    /// The interfaces that exist and are filtered.
    pub filtered: Vec<String>,
    pub problems: Vec<Problem>,
    bridge_ports: Vec<String>,
}

pub struct Surveyor {
    events: LinkEvents,
    machine: Machine,
    former_names: FormerNames,
    other_tables: OtherTables,
    frames: FrameWatch,
}

impl Surveyor {
    /// Reads the machine for the first time. It changes nothing, and needs no privilege.
    pub fn new() -> Result<Self> {
        let mut surveyor = Self {
            // Listening starts first, so that no change falls between the two.
            events: LinkEvents::subscribe().context("cannot follow the network interfaces")?,
            machine: Machine::default(),
            former_names: FormerNames::default(),
            other_tables: OtherTables::default(),
            frames: FrameWatch::default(),
        };
        surveyor.read_links()?;
        surveyor.read_routes()?;
        surveyor.other_tables.refresh();
        Ok(surveyor)
    }

    /// What the machine means for a gateway with this configuration.
    pub fn survey(&mut self, config: &Config) -> Survey {
        self.machine.bridge_sysctls = proc::bridge_sysctls();
        self.machine.pppoe_carriers = proc::pppoe_carriers();
        let Coverage { patterns, filtered, bridges, bridge_ports, mut problems } =
            Coverage::new(config, &self.machine, &mut self.former_names);
        problems.extend(self.other_tables.flowtables.iter().map(|name| {
            Reason::Flowtable.because(format!(
                "a ban cannot stop the open flows that the flowtable {name} has offloaded: \
                 remove it, or end them with `conntrack -D`"
            ))
        }));
        if let Some(limit) = proc::conntrack_limit_if_near() {
            problems.push(Reason::ConntrackFull.because(format!(
                "the connection tracking table is nearly full, and the kernel drops new flows past \
                 {limit}: raise net.netfilter.nf_conntrack_max"
            )));
        }
        let site = Site {
            interfaces: patterns,
            bridges,
            resolvers: proc::resolvers(),
            random_nat: self.other_tables.random_nat,
            user: rustix::process::geteuid().as_raw(),
        };
        Survey { site, filtered, problems, bridge_ports }
    }

    /// Works until the gateway stops. `path` is the configuration file.
    pub fn run(mut self, gateway: &Gateway, path: &Path) -> Result<()> {
        while !*gateway.stopping.borrow() {
            let News { links, routes } =
                self.events.wait(POLL).context("cannot follow the network interfaces")?;
            // Routes and other tables can be slow to read, so a changed interface is covered first.
            if links {
                self.read_links()?;
                self.publish(gateway, gateway.config());
            }
            if routes {
                self.read_routes()?;
            }
            self.other_tables.refresh();
            if gateway.reload_requested.swap(false, Relaxed) {
                match self.reload(gateway, path) {
                    Ok(()) => tracing::info!("reloaded the configuration"),
                    Err(error) => tracing::error!("kept the old configuration: {error:#}"),
                }
            }
            self.publish(gateway, gateway.config());
            gateway.surveyor_pulse.beat();
        }
        Ok(())
    }

    /// Applies the whole of a changed configuration, or none of it.
    fn reload(&mut self, gateway: &Gateway, path: &Path) -> Result<()> {
        let config = Config::load(path)?;
        let old = gateway.config();
        if let Some(setting) = old.needs_restart_for(&config) {
            bail!("changing `{setting}` takes a restart");
        }
        // A mistyped name must not take the filter off a working WAN.
        let trial = Coverage::new(&config, &self.machine, &mut self.former_names.clone());
        let absent = trial.problems.iter().find(|problem| problem.reason == Reason::NoInterface);
        if let Some(problem) = absent.filter(|_| config.wan != old.wan) {
            bail!("{}", problem.text);
        }
        self.publish(gateway, Arc::new(config));
        Ok(())
    }

    fn publish(&mut self, gateway: &Gateway, config: Arc<Config>) {
        let client = gateway.client();
        client.inspect(|client| client.report_as_gateway(config.monitor));
        let config =
            client.and_then(|client| config.following(client.node())).map_or(config, Arc::new);
        let mut survey = self.survey(&config);
        gateway.adopt(Settings { config, site: survey.site.clone() });
        let metric = &gateway.metrics.unchecked_frames;
        let frames = self.frames.look(&survey.bridge_ports, self.machine.bridge_sysctls, metric);
        survey.problems.extend(frames);
        gateway.survey.send_replace(survey);
    }

    fn read_links(&mut self) -> Result<()> {
        self.machine.links = links::links().context("cannot list the network interfaces")?;
        Ok(())
    }

    fn read_routes(&mut self) -> Result<()> {
        self.machine.default_routes = links::default_routes().context("cannot list the routes")?;
        Ok(())
    }
}
