//! Taking and giving back the socket's path.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use ratewall_shared::config::MAX_SOCKET_PATH;
use ratewall_shared::message::{Reason, Refusal};
use rustix::fs::FlockOperation;
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use crate::save::directory;

/// A socket that is ours. Clients can connect at once, and wait until a [`Server`](super::Server) answers.
pub struct Listener {
    pub(super) socket: UnixListener,
    path: PathBuf,
    inode: u64,
}

impl Listener {
    /// Replaces a stale socket, but never a live one or any other file.
    pub fn claim(path: &Path) -> Result<Self, Refusal> {
        Self::bind(path).map_err(|error| {
            let path = path.display();
            Reason::Failed
                .because(format!("cannot listen on {path}: {error}; put that right, or change control.socket"))
        })
    }

    fn bind(path: &Path) -> io::Result<Self> {
        if path.as_os_str().len() > MAX_SOCKET_PATH {
            return Err(io::Error::other(format!("a socket's path can be at most {MAX_SOCKET_PATH} bytes long")));
        }
        let address = SocketAddrUnix::new(path)?;
        DirBuilder::new().recursive(true).mode(0o755).create(directory(path))?;
        let _turn = take_turn(directory(path));
        remove_stale(path, &address)?;
        let socket = stream_socket(SocketFlags::empty())?;
        net::bind(&socket, &address)?;
        // Nobody can connect before `listen`, so the mode is in time whatever the umask was.
        fs::set_permissions(path, Permissions::from_mode(0o660))?;
        net::listen(&socket, 1024)?;
        Ok(Self { socket: socket.into(), path: path.to_owned(), inode: fs::symlink_metadata(path)?.ino() })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            // If it stays, the next start finds it stale.
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn stream_socket(flags: SocketFlags) -> io::Result<OwnedFd> {
    Ok(net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags | SocketFlags::CLOEXEC, None)?)
}

/// Keeps two that start together from each finding the other's socket stale. Anyone may lock a directory, so a
/// lock that does not come is not waited for.
fn take_turn(directory: &Path) -> Option<File> {
    let directory = File::open(directory).ok()?;
    for _ in 0..200 {
        match rustix::fs::flock(&directory, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::WOULDBLOCK) => thread::sleep(Duration::from_millis(10)),
            outcome => return outcome.ok().map(|()| directory),
        }
    }
    None
}

fn remove_stale(path: &Path, address: &SocketAddrUnix) -> io::Result<()> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Err(error) => return Err(error),
        Ok(file) if !file.file_type().is_socket() => {
            return Err(io::Error::other("a file that is no socket is there"));
        }
        Ok(_) => {}
    }
    match net::connect(stream_socket(SocketFlags::NONBLOCK)?, address) {
        Err(Errno::CONNREFUSED) => fs::remove_file(path),
        Ok(()) | Err(Errno::AGAIN) => Err(io::Error::other("it is in use, by a ratewall that is already running")),
        Err(error) => Err(error.into()),
    }
}
