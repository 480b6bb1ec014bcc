//! Which ports each side has, and whether they are a bond.

use ratewall_engine::Side;
use ratewall_shared::dataplane::{BondMode, Settings};
use ratewall_shared::policy::Mode;

use super::findings::Findings;
use super::spec::{Kind, PortSpec, pci_address};
use crate::Error;

#[derive(Default)]
pub(super) struct Layout {
    /// The ports that we open: the outside's in order, then the inside's.
    pub(super) specs: Vec<PortSpec>,
    /// By side.
    pub(super) bonds: [Option<BondMode>; 2],
    /// The members of bonds that are left to DPDK's net_bonding.
    pub(super) hidden: Vec<PortSpec>,
    /// Whether every port was understood.
    pub(super) is_whole: bool,
}

impl Layout {
    pub(super) fn read(settings: &Settings, findings: &mut Findings) -> Self {
        let mut layout = Self { is_whole: true, ..Self::default() };
        let sides = [(Side::Outside, &settings.outside), (Side::Inside, &settings.inside)];
        for (side, first) in sides.into_iter().take(if settings.mode == Mode::OneArm { 1 } else { 2 }) {
            let group = &settings.groups[side as usize];
            layout.bonds[side as usize] = group.bond;
            let is_alone = group.others.is_empty() && group.bond.is_none();
            for text in [first.as_deref()].into_iter().chain(group.others.iter().map(|text| Some(&**text))) {
                let added = PortSpec::parse(side, text).and_then(|spec| layout.add(spec, is_alone, settings, findings));
                layout.is_whole &= findings.require("ports", added).is_some();
            }
        }
        let counted = settings.ports_problem().map_or(Ok(()), |(key, problem)| Err(Error::setting(key, problem)));
        layout.is_whole &= findings.require("ports", counted.and(PortSpec::check_distinct(&layout.specs))).is_some();
        layout
    }

    /// DPDK's net_bonding sends LACPDUs only along with traffic, hides its members, and announces no failover. So
    /// one in a mode that we have becomes a bond of our own.
    fn add(
        &mut self,
        spec: PortSpec,
        is_alone: bool,
        settings: &Settings,
        findings: &mut Findings,
    ) -> Result<(), Error> {
        if spec.kind != Kind::OtherVdev || !["net_bond", "eth_bond"].iter().any(|name| spec.name.starts_with(name)) {
            self.specs.push(spec);
            return Ok(());
        }
        let parse = |name: &str| PortSpec::parse(spec.side, Some(declared(name, settings).unwrap_or(name)));
        let declared = declared(&spec.name, settings).map(|text| PortSpec::parse(spec.side, Some(text))).transpose()?;
        let bond = declared.as_ref().unwrap_or(&spec);
        let mut names: Vec<&str> = bond.args("slave").chain(bond.args("member")).collect();
        names.sort_by_key(|name| Some(*name) != bond.arg("primary"));
        // DPDK also takes its own numbers for ports.
        let are_named = names.iter().all(|name| name.parse::<u16>().is_err());
        let fits = is_alone && are_named && (1..=Settings::MAX_PORTS).contains(&names.len());
        let mode = match bond.number("mode") {
            Some(4) if fits => BondMode::Lacp,
            Some(1) if fits => BondMode::ActiveBackup,
            Some(4) => {
                let cure = "{ bond = [\"0000:03:00.0\", \"0000:04:00.0\"], mode = \"lacp\" }";
                return Err(spec.error(format!("net_bonding's LACP cannot come up here. Write the side as {cure}")));
            }
            _ => {
                let members = names.iter().filter(|name| name.parse::<u16>().is_err()).map(|name| parse(name));
                self.hidden.extend(members.collect::<Result<Vec<_>, _>>()?);
                self.specs.push(spec);
                return Ok(());
            }
        };
        let is_unused = |key: &&str| bond.arg(key).is_some();
        let unused = ["mac", "xmit_policy", "agg_mode", "up_delay", "down_delay", "lsc_poll_period_ms"];
        let unused: Vec<_> = unused.into_iter().filter(is_unused).collect();
        if !unused.is_empty() {
            let (mode, unused) = (mode.name(), unused.join(", "));
            let problem = format!("this runs as ratewall's own {mode} bond, which has no {unused}; take that out");
            findings.warn("ports", spec.error(problem));
        }
        self.bonds[spec.side as usize] = Some(mode);
        self.specs.extend(names.into_iter().map(parse).collect::<Result<Vec<_>, _>>()?);
        Ok(())
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &PortSpec> {
        self.specs.iter().chain(&self.hidden)
    }
}

/// The device `name` with its arguments, if `eal_args` has it.
fn declared<'a>(name: &str, settings: &'a Settings) -> Option<&'a str> {
    let full = |name: &str| pci_address(name).unwrap_or_else(|| name.to_owned());
    let values = settings.eal_args.iter().map(|arg| {
        ["--vdev=", "--allow=", "-a"].into_iter().find_map(|option| arg.strip_prefix(option)).unwrap_or(arg)
    });
    values.into_iter().find(|value| value.split(',').next().map(full) == Some(full(name)))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The outside's bond, the ports that we open, those that DPDK does, and the findings.
    fn read(outside: &str, eal_args: &[&str]) -> (Option<BondMode>, String, usize, String) {
        let (outside, eal_args) = (Some(outside.to_owned()), eal_args.iter().map(ToString::to_string).collect());
        let (settings, mut findings) =
            (Settings { outside, eal_args, mode: Mode::OneArm, ..Settings::default() }, Findings::default());
        let layout = Layout::read(&settings, &mut findings);
        let ports: Vec<_> = layout.specs.iter().map(PortSpec::devargs).collect();
        (
            layout.bonds[0],
            ports.join(" "),
            layout.hidden.len(),
            findings.0.into_iter().map(|each| each.message).collect(),
        )
    }

    #[test]
    fn a_net_bonding_in_one_of_our_modes_becomes_our_own() {
        let lacp = (Some(BondMode::Lacp), "0000:03:00.0,x=1 net_null1,size=99".to_owned(), 0, String::new());
        let (bond, members) =
            ("net_bonding0,mode=4,slave=3:0.0,member=net_null1", ["-a03:00.0,x=1", "--vdev=net_null1,size=99"]);
        assert_eq!(read(bond, &members), lacp);
        assert_eq!(read("net_bonding0", &[members[0], members[1], "--vdev", bond]), lacp);
        let (mode, ports, _, findings) =
            read("net_bonding0,mode=1,slave=3:0.0,slave=4:0.0,primary=4:0.0,up_delay=9", &[]);
        assert_eq!((mode, &*ports), (Some(BondMode::ActiveBackup), "0000:04:00.0 0000:03:00.0"));
        assert!(findings.contains("has no up_delay"), "{findings}");
    }

    #[test]
    fn any_other_is_left_to_dpdk_unless_it_could_never_come_up() {
        let balance = "net_bonding0,mode=2,slave=3:0.0,slave=4:0.0";
        assert_eq!(read(balance, &[]), (None, balance.to_owned(), 2, String::new()));
        assert!(read("net_bonding0,mode=4,slave=0,slave=1", &[]).3.contains("Write the side as { bond ="));
    }
}
