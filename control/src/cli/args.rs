//! The commands and their arguments. The doc comments are the help text.

use std::net::IpAddr;
use std::path::PathBuf;

use clap::{Parser, Subcommand};
use ratewall_shared::config::DEFAULT_SOCKET;

/// An inline rate-limiting appliance on DPDK
#[derive(Parser)]
#[command(name = "ratewall")]
pub(super) struct Args {
    #[command(subcommand)]
    pub(super) command: Command,
    /// Print JSON
    #[arg(long, global = true, display_order = 100)]
    pub(super) json: bool,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Forward and limit traffic; SIGHUP reloads, SIGTERM drains the proxy and stops
    Run(ConfigFile),
    /// Validate a config file, and list its limits in plain words
    Check(ConfigFile),
    /// Check a config against this machine, and print the command that fixes each fault
    Doctor(ConfigFile),
    /// Show what a policy would have done to a capture
    Replay(Replay),
    /// Watch rates, top clients, limits and workers; without a terminal, print one snapshot
    Top(Socket),
    #[command(flatten)]
    Remote(Remote),
    /// Print the completions for a shell
    #[command(hide = true)]
    Completions {
        /// bash, zsh, fish, elvish or powershell
        shell: clap_complete::Shell,
    },
    /// Print the man page; to read it: ratewall manual | man -l -
    #[command(hide = true)]
    Manual,
}

#[derive(clap::Args)]
pub(super) struct ConfigFile {
    /// The config file
    #[arg(long, short, value_name = "FILE", default_value = "/etc/ratewall/ratewall.toml")]
    pub(super) config: PathBuf,
}

#[derive(clap::Args)]
pub(super) struct Replay {
    #[command(flatten)]
    pub(super) file: ConfigFile,
    /// Save the packets that ratewall would have sent
    #[arg(long, value_name = "OUT.pcap")]
    pub(super) write: Option<PathBuf>,
    /// A pcap or pcapng file, gzipped or not
    pub(super) capture: PathBuf,
}

#[derive(clap::Args)]
pub(super) struct Socket {
    /// The control socket of the running ratewall
    #[arg(long, global = true, value_name = "PATH", env = "RATEWALL_SOCKET", default_value = DEFAULT_SOCKET)]
    pub(super) socket: PathBuf,
}

#[derive(Subcommand)]
pub(super) enum Remote {
    /// Show the counters
    Stats(Socket),
    /// Show a setting or a table of them, with defaults
    Get {
        /// A dotted name, such as global.requests_per_second or service.web.port; without it, everything
        key: Option<String>,
        #[command(flatten)]
        socket: Socket,
    },
    /// Change a setting at once, and save it to the config file
    Set {
        /// A dotted name, such as global.requests_per_second or rule.login.rate
        key: String,
        /// The new value; a list is written a,b or as in TOML
        #[arg(allow_negative_numbers = true, value_parser = unquoted)]
        value: String,
        /// Allow an override above the client default
        #[arg(long, short)]
        yes: bool,
        #[command(flatten)]
        socket: Socket,
    },
    /// Load the config file again
    Reload(Socket),
    /// Clear the totals; budgets and open counts stay
    ResetStats(Socket),
    /// Cut off addresses or networks for a while, open connections too
    #[command(after_help = "Example: ratewall block 198.51.100.7 203.0.113.0/24 --for 1h")]
    Block {
        /// An address or a network; a bare IPv6 address means its client prefix
        #[arg(value_name = "ADDR", required = true)]
        networks: Vec<String>,
        /// For how long from now, such as 30s, 10min or 2day
        #[arg(long = "for", value_name = "TIME", default_value = "10min")]
        duration: String,
        /// Allow a very wide network, or one with a trusted proxy in it
        #[arg(long, short)]
        yes: bool,
        #[command(flatten)]
        socket: Socket,
    },
    /// Lift blocks before their time
    Unblock {
        /// An address or a network, as it was blocked
        #[arg(value_name = "ADDR", required = true)]
        networks: Vec<String>,
        #[command(flatten)]
        socket: Socket,
    },
    /// Show who is limited now and by which limit, and the blocks
    Limited(Socket),
    /// Show each limit on a client's connection or request, and what is left of it
    #[command(after_help = "Example: ratewall explain 198.51.100.7 http://192.0.2.10/login --method POST")]
    Explain(Explain),
    /// Show the nodes that share their limits with this one, and how their policies differ
    Cluster(Socket),
    /// List and change the overrides for addresses and networks
    #[command(after_help = "Example: ratewall client add 198.51.100.0/24 requests_per_second=20")]
    Client(List),
    /// List and change rules and URL rules
    #[command(
        after_help = "Examples:\n  ratewall rule add login 'when.path=^/login$' 'key=$ip' rate=5/min status=429\n  \
        ratewall rule add search 'pattern=^/search' limit=100    (a pattern makes it a URL rule)"
    )]
    Rule(List),
    /// Show and change services, their servers and their sub-services
    #[command(after_help = "Examples:\n  ratewall service add web address=192.0.2.10 port=80 max_connections=5000\n  \
        ratewall service server add web 192.0.2.101:8080 weight=500\n  \
        ratewall service server disable web 192.0.2.101:8080")]
    Service(Services),
}

#[derive(clap::Args)]
pub(super) struct Explain {
    /// The address that the connection comes from
    pub(super) client: String,
    /// A URL or a path; without one, only the limits on a connection are shown
    pub(super) url: Option<String>,
    /// The request's method; otherwise GET
    #[arg(long, short = 'X')]
    pub(super) method: Option<String>,
    /// A header of the request; may be repeated
    #[arg(long = "header", short = 'H', value_name = "NAME: VALUE")]
    pub(super) headers: Vec<String>,
    /// The service that the client connects to
    #[arg(long, value_name = "NAME", conflicts_with_all = ["server", "port", "udp"])]
    pub(super) service: Option<String>,
    /// The server's address; otherwise the URL's
    #[arg(long, value_name = "ADDR")]
    pub(super) server: Option<IpAddr>,
    /// The server's port; otherwise the URL's
    #[arg(long, value_name = "N")]
    pub(super) port: Option<u16>,
    /// A UDP flow
    #[arg(long)]
    pub(super) udp: bool,
    /// The VLAN of the client's frames; otherwise they are untagged
    #[arg(long, value_name = "ID")]
    pub(super) vlan: Option<u16>,
    #[command(flatten)]
    pub(super) socket: Socket,
}

#[derive(clap::Args)]
pub(super) struct List {
    #[command(subcommand)]
    pub(super) verb: Verb,
    /// Allow an override above the client default
    #[arg(long, short, global = true)]
    pub(super) yes: bool,
    #[command(flatten)]
    pub(super) socket: Socket,
}

#[derive(Subcommand)]
pub(super) enum Verb {
    /// Show the entries in order
    List,
    /// Add an entry
    Add {
        /// Its name; for a client, its address or network
        name: String,
        /// Its keys, as in the config file
        #[arg(value_name = "KEY=VALUE", required = true, value_parser = assignment)]
        values: Vec<(String, String)>,
        /// Where to put it, from 1; otherwise last
        #[arg(long)]
        position: Option<usize>,
    },
    /// Change keys of an entry, all at once
    Set {
        /// Its name; for a client, its address or network
        name: String,
        /// The keys to change
        #[arg(value_name = "KEY=VALUE", required_unless_present = "unset", value_parser = assignment)]
        values: Vec<(String, String)>,
        /// Put a key back to its default
        #[arg(long, value_name = "KEY")]
        unset: Vec<String>,
    },
    /// Remove an entry
    Remove {
        /// Its name; for a client, its address or network
        name: String,
    },
    /// Move an entry
    Move {
        /// Its name; for a client, its address or network
        name: String,
        /// From 1; past the end means last
        position: usize,
    },
}

#[derive(clap::Args)]
pub(super) struct Services {
    #[command(subcommand)]
    pub(super) verb: Option<ServiceVerb>,
    /// Confirm a change that asks for it
    #[arg(long, short, global = true, hide = true)]
    pub(super) yes: bool,
    #[command(flatten)]
    pub(super) socket: Socket,
}

#[derive(Subcommand)]
pub(super) enum ServiceVerb {
    #[command(flatten)]
    Service(Verb),
    /// Change a service's servers
    Server {
        #[command(subcommand)]
        verb: MemberVerb,
        /// The sub-service that has the server
        #[arg(long, global = true, value_name = "NAME")]
        sub: Option<String>,
    },
    /// Change a service's sub-services
    Sub {
        #[command(subcommand)]
        verb: MemberVerb,
    },
}

#[derive(Subcommand)]
pub(super) enum MemberVerb {
    /// Add one
    Add {
        #[command(flatten)]
        which: Which,
        /// Its keys, as in the config file
        #[arg(value_name = "KEY=VALUE", value_parser = assignment)]
        values: Vec<(String, String)>,
    },
    /// Change its keys, all at once
    Set {
        #[command(flatten)]
        which: Which,
        /// The keys to change
        #[arg(value_name = "KEY=VALUE", required_unless_present = "unset", value_parser = assignment)]
        values: Vec<(String, String)>,
        /// Put a key back to its default
        #[arg(long, value_name = "KEY")]
        unset: Vec<String>,
    },
    /// Give it new connections again
    Enable(Which),
    /// Give it no new connection; its open ones go on
    Disable(Which),
    /// Remove it; its open connections go on
    Remove(Which),
}

#[derive(clap::Args)]
pub(super) struct Which {
    /// The service's name
    pub(super) service: String,
    /// A sub-service's name, or a server's ADDRESS or ADDRESS:PORT
    pub(super) name: String,
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write KEY=VALUE, as in requests_per_second=20")?;
    Ok((key.trim().to_owned(), unquoted(value)?))
}

/// A value that is copied from the file, or from `list`, comes with its TOML quotes.
fn unquoted(text: &str) -> Result<String, &'static str> {
    let inner = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    match text.parse() {
        Ok(toml_edit::Value::String(string)) => Ok(string.into_value()),
        _ if inner.is_some_and(|inner| inner.contains('\\') && !inner.contains('"')) => {
            Err("within \"…\" a backslash starts a TOML escape; leave out these quotes, or double the backslash")
        }
        _ => Ok(text.to_owned()),
    }
}
