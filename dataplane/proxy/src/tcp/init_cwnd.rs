//! smoltcp's first congestion window is 2 KB and cannot be set, which would cost each client two or three round trips.
//!
//! So our SYN-ACK names a later sequence number than smoltcp's own. When the client acknowledges that, we write the
//! bytes in between and acknowledge them ourselves, unsent, which opens the window to the usual size (RFC 6928).

use super::{Stack, Tcp};

/// Each step adds at most a segment to the window.
const STEP: usize = 1_400;
const STEPS: usize = 9;
pub(super) const INIT_CWND: usize = STEP * STEPS;

impl Tcp {
    pub(super) fn open_cwnd(&mut self, stack: &mut Stack, now: u64) {
        self.shadow.is_ahead = false;
        let first = self.shadow.sent - INIT_CWND;
        // The first only ends the handshake: until then nothing can be written.
        for step in 0..=STEPS {
            self.with_socket(|socket| socket.send_slice(&[0; STEP])).ok();
            self.inject_ack(stack, self.shadow.acknowledged, first + step * STEP, now, &mut |_, _| {});
        }
    }
}
