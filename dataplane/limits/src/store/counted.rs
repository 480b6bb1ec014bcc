//! For unit tests: atomics that count the writes which would take a cache line away from another worker.

use std::cell::RefCell;
use std::sync::atomic::{self, Ordering};

use hashbrown::HashMap;

use super::lane::{LANE, lane};

#[derive(Default)]
struct Line {
    /// A bit for each worker that has a copy.
    holders: u64,
    shared_writes: u64,
}

thread_local! {
    static LINES: RefCell<Option<HashMap<usize, Line>>> = const { RefCell::new(None) };
}

/// What this thread does from now on is that worker's doing.
pub(crate) fn act_as(worker: usize) {
    LANE.set(Some(worker as u8));
}

/// The shared writes that `work` makes, by cache line.
pub(crate) fn shared_writes(work: impl FnOnce()) -> Vec<u64> {
    LINES.set(Some(HashMap::new()));
    work();
    LINES.take().into_iter().flatten().map(|(_, line)| line.shared_writes).collect()
}

fn touch<T>(place: &T, is_write: bool) {
    LINES.with_borrow_mut(|lines| {
        let Some(lines) = lines else { return };
        let (line, own) = (lines.entry(std::ptr::from_ref(place).addr() / 64).or_default(), 1 << lane());
        line.shared_writes += u64::from(is_write && line.holders & !own != 0);
        line.holders = if is_write { own } else { line.holders | own };
    });
}

macro_rules! counted {
    ($name:ident, $word:ty) => {
        counted!($name, $word, swap fetch_add fetch_sub fetch_and fetch_or fetch_max fetch_min);
    };
    ($name:ident, $word:ty, $($change:ident)*) => {
        #[derive(Default, bytemuck::Zeroable)]
        pub(crate) struct $name(atomic::$name);

        impl From<$word> for $name {
            fn from(word: $word) -> Self {
                Self(word.into())
            }
        }

        impl std::ops::Deref for $name {
            type Target = atomic::$name;

            fn deref(&self) -> &Self::Target {
                &self.0
            }
        }

        #[allow(dead_code, reason = "both widths have every method")]
        impl $name {
            pub(crate) fn new(word: $word) -> Self {
                word.into()
            }

            pub(crate) fn load(&self, order: Ordering) -> $word {
                touch(self, false);
                self.0.load(order)
            }

            pub(crate) fn store(&self, word: $word, order: Ordering) {
                touch(self, true);
                self.0.store(word, order);
            }

            pub(crate) fn compare_exchange(
                &self,
                old: $word,
                new: $word,
                set: Ordering,
                get: Ordering,
            ) -> Result<$word, $word> {
                touch(self, true);
                self.0.compare_exchange(old, new, set, get)
            }

            pub(crate) fn fetch_update(
                &self,
                set: Ordering,
                get: Ordering,
                change: impl FnMut($word) -> Option<$word>,
            ) -> Result<$word, $word> {
                let outcome = self.0.fetch_update(set, get, change);
                touch(self, outcome.is_ok());
                outcome
            }

            $(pub(crate) fn $change(&self, word: $word, order: Ordering) -> $word {
                touch(self, true);
                self.0.$change(word, order)
            })*
        }
    };
}

counted!(AtomicU32, u32);
counted!(AtomicU64, u64);
