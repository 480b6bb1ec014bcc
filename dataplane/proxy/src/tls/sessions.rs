//! The sessions of TLS 1.2 clients that resume without tickets. All workers share them.

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use hashbrown::HashMap;
use ratewall_limits::Address;
use rustls::server::StoresServerSessions;

use crate::runtime::Shares;
use crate::runtime::heap::uncounted;

const MOST: usize = 20_000;

#[derive(Clone, Default)]
pub(crate) struct Sessions(Arc<Mutex<Cache>>);

#[derive(Default)]
struct Cache {
    by_id: HashMap<Vec<u8>, Vec<u8>>,
    /// Each one's number and id, from the oldest.
    shares: Shares<u64, (u64, Vec<u8>)>,
    stored: u64,
}

impl Sessions {
    /// The cache as one client's handshake uses it.
    pub(crate) fn of(&self, client: Address) -> Arc<dyn StoresServerSessions> {
        Arc::new(Store { sessions: self.clone(), client })
    }
}

impl Cache {
    fn put(&mut self, client: Address, id: &[u8], session: &[u8]) {
        self.stored += 1;
        self.by_id.insert(id.into(), session.into());
        self.shares.insert(client, self.stored, 1, (self.stored, id.into()));
        if self.shares.len() > MOST {
            self.evict();
        }
    }

    fn evict(&mut self) -> Option<Vec<u8>> {
        let (client, _) = self.shares.heaviest().next()?;
        let oldest = self.shares.items_of(client).next()?.0;
        self.by_id.remove(&self.shares.remove(client, oldest)?.1)
    }
}

struct Store {
    sessions: Sessions,
    client: Address,
}

impl Store {
    fn cache(&self) -> MutexGuard<'_, Cache> {
        self.sessions.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Leaves out the sessions, which are secret.
impl fmt::Debug for Store {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Store").finish_non_exhaustive()
    }
}

impl StoresServerSessions for Store {
    fn put(&self, id: Vec<u8>, session: Vec<u8>) -> bool {
        // Copied, since they outlive the connection that is charged for these.
        uncounted(|| self.cache().put(self.client, &id, &session));
        true
    }

    fn get(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.cache().by_id.get(id).cloned()
    }

    fn take(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.cache().by_id.remove(id)
    }

    fn can_cache(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(number: usize) -> Vec<u8> {
        number.to_be_bytes().into()
    }

    #[test]
    fn a_client_that_fills_the_cache_loses_its_own_oldest() {
        let sessions = Sessions::default();
        let [modest, hog] = [1, 2].map(|client| sessions.of(Address(client)));
        modest.put(id(0), id(7));
        (1..=MOST + 5).for_each(|number| _ = hog.put(id(number), id(8)));
        assert_eq!([0, 6, 7].map(|number| modest.get(&id(number))), [Some(id(7)), None, Some(id(8))]);
    }

    #[test]
    fn among_equals_the_oldest_goes() {
        let sessions = Sessions::default();
        (0..MOST + 2).for_each(|number| _ = sessions.of(Address(number as u128)).put(id(number), id(7)));
        let kept = [1, 2, MOST + 1].map(|number| sessions.of(Address(0)).get(&id(number)).is_some());
        assert_eq!(kept, [false, true, true]);
    }
}
