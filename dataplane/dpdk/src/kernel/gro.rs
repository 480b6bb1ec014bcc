//! The receive offloads that merge segments into frames longer than the MTU, which no port could send on.

use std::io;
use std::os::fd::AsRawFd;

use super::interface::request_for;
use super::{checked, open_socket};

/// As `ethtool -K` takes them. The kernel promises no feature a bit, only a name.
const NAMES: [&str; 3] = ["rx-gro", "rx-lro", "rx-gro-hw"];
// From linux/ethtool.h.
const GET_STRINGS: u32 = 0x1b;
const GET_FEATURES: u32 = 0x3a;
const SET_FEATURES: u32 = 0x3b;
const FEATURE_NAMES: u32 = 4;
const NAME_WORDS: usize = 8;
/// The features of one block are the bits of a word.
const BLOCK: usize = 32;

/// A merging offload that is on.
#[derive(Clone, Copy, Debug)]
pub struct GroOffload {
    pub name: &'static str,
    /// The driver does not let it be turned off.
    pub is_fixed: bool,
    bit: usize,
}

impl GroOffload {
    /// Those that are on at `interface`.
    pub fn find(interface: &str) -> io::Result<Vec<Self>> {
        let blocks = count_blocks(interface)?;
        // SAFETY: there is room for the four words of each block, and for a name for each of their bits.
        let (states, names) = unsafe {
            let states = ethtool(interface, &[GET_FEATURES, blocks as u32], 4 * blocks)?;
            (states, ethtool(interface, &[GET_STRINGS, FEATURE_NAMES, 0], blocks * BLOCK * NAME_WORDS)?)
        };
        let found = names[3..].chunks(NAME_WORDS).enumerate().filter_map(|(bit, words)| {
            let text: Vec<u8> = words.iter().flat_map(|word| word.to_ne_bytes()).take_while(|&c| c != 0).collect();
            let name = NAMES.into_iter().find(|name| name.as_bytes() == text)?;
            let [can_change, _requested, is_on] =
                [0, 1, 2].map(|word| states[2 + bit / BLOCK * 4 + word] >> (bit % BLOCK) & 1 == 1);
            is_on.then_some(Self { name, is_fixed: !can_change, bit })
        });
        Ok(found.collect())
    }

    /// Needs CAP_NET_ADMIN. A driver may decline without an error, so look again afterwards.
    pub fn turn_off(self, interface: &str) -> io::Result<()> {
        let blocks = count_blocks(interface)?;
        let mut command = vec![SET_FEATURES, blocks as u32];
        // For each block: the features to change, and their new values.
        command.extend((0..blocks).flat_map(|at| [u32::from(at == self.bit / BLOCK) << (self.bit % BLOCK), 0]));
        // SAFETY: the command holds as many blocks as it says, and has no answer.
        unsafe { ethtool(interface, &command, 0) }.map(drop)
    }
}

/// A constant of the running kernel.
fn count_blocks(interface: &str) -> io::Result<usize> {
    // SAFETY: asked for no blocks, the kernel writes only their number.
    Ok(unsafe { ethtool(interface, &[GET_FEATURES, 0], 0) }?[1] as usize)
}

/// Returns `command` and `room` more words, as the kernel left them.
///
/// # Safety
/// Those words must cover all that the kernel reads and writes for this command: it is told no length.
unsafe fn ethtool(interface: &str, command: &[u32], room: usize) -> io::Result<Vec<u32>> {
    let socket = open_socket(libc::AF_UNIX, libc::SOCK_DGRAM)?;
    let mut words = [command, &vec![0; room]].concat();
    let mut request = request_for(interface);
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: the ioctl takes an `ifreq`, and the caller vouches for the words that it points at.
    checked(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL, &mut request) })?;
    Ok(words)
}
