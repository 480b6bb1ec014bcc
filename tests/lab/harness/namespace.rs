//! A network namespace that lives as long as its descriptor.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::process::{self, Command};
use std::thread;

use super::run;

pub(crate) struct Namespace(File);

#[allow(unsafe_code)]
impl Namespace {
    pub(super) fn new() -> Self {
        on_own_thread(|| {
            // SAFETY: takes no pointer, and moves only this thread, which ends here.
            let status = unsafe { libc::unshare(libc::CLONE_NEWNET) };
            let cause = io::Error::last_os_error();
            assert_eq!(status, 0, "cannot make a network namespace ({cause}); run these tests with scripts/test");
            Self(File::open("/proc/thread-self/ns/net").unwrap())
        })
    }

    /// Runs `work` inside. Sockets that it opens stay inside, whichever thread then uses them.
    pub(crate) fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            // SAFETY: the descriptor is open, and only this thread moves, which ends with `work`.
            let status = unsafe { libc::setns(self.0.as_raw_fd(), libc::CLONE_NEWNET) };
            assert_eq!(status, 0, "setns: {}", io::Error::last_os_error());
            work()
        })
    }

    /// A command that runs inside, and is killed when the thread that spawns it ends.
    pub(crate) fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("setpriv");
        command.args(["--pdeathsig", "KILL", "nsenter", &format!("--net={}", self.path())]).arg(program);
        command
    }

    /// Runs `ip` commands, one on each line.
    pub(crate) fn ip(&self, commands: &str) {
        run(self.command("sh").args(["-c", r#"echo "$0" | ip -batch -"#, commands]));
    }

    /// Lays a veth pair from `name` here to `far_name` in `far`, with both ends up and no offloads.
    pub(crate) fn cable(&self, name: &str, far: &Self, far_name: &str) {
        self.ip(&format!("link add name {name} up type veth peer name {far_name} netns {}", far.path()));
        far.ip(&format!("link set dev {far_name} up"));
        for (namespace, end) in [(self, name), (far, far_name)] {
            run(namespace.command("ethtool").args(["-K", end, "tx", "off"]));
        }
    }

    /// `name` is a path under /proc/sys/net.
    pub(crate) fn sysctl(&self, name: &str, value: &str) {
        self.enter(|| fs::write(format!("/proc/sys/net/{name}"), value)).expect(name);
    }

    pub(super) fn path(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.0.as_raw_fd())
    }
}

fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
}
