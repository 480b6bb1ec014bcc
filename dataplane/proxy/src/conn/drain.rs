//! Ends all connections for a stop: each once its requests have ended, and at last by force. The sweep does the work.

use std::rc::Rc;
use std::time::Duration;

use super::Conn;
use super::eviction::end_now;
use crate::engine::{EngineHandle, Peer};

/// A client that has spoken within this time may have a request on its way, which a close would lose.
const GRACE: Duration = Duration::from_secs(1);
/// For a peer to answer our goodbye.
const LINGER: Duration = Duration::from_secs(2);
/// For a peer that has acknowledged our FIN to show that it is still sending.
const LAST_WORD: Duration = Duration::from_millis(200);

/// Takes a connection a step towards its end, and says whether it is over. Nothing has moved on it for `quiet`.
pub(super) fn wind_down(conn: &Rc<Conn>, engine: &mut dyn EngineHandle, quiet: Duration) -> bool {
    let activity = &conn.activity;
    let is_unused = activity.is_idle() && !conn.has_unsent();
    if conn.is_released.get() && conn.tcp.borrow().has_delivered_all() && quiet >= LAST_WORD {
        // It has all our bytes and our FIN. A reset could make it throw away those that it has not read.
        conn.finish(engine);
    } else if activity.is_closing.get() {
        if is_unused && quiet >= LINGER && activity.idle_for(conn.runtime.now.get()) >= LINGER {
            end_now(conn, engine, false);
        }
    } else if conn.peer == Peer::Client {
        if !activity.is_idle() || quiet >= GRACE {
            conn.begin_close();
        }
    } else if is_unused && !activity.is_pinned.get() {
        end_now(conn, engine, false);
    }
    conn.is_removed.get()
}

/// A server's connection goes with its borrower, whose response would otherwise fail first.
pub(super) fn reset(conn: &Rc<Conn>, engine: &mut dyn EngineHandle) {
    end_now(conn.borrower().as_ref().unwrap_or(conn), engine, false);
}
