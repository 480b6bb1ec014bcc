//! Numbered items that take turns. Any of them can leave at once.

use bytemuck::Zeroable;
use ratewall_base::{Error, Table};

#[derive(Clone, Copy, Default, Zeroable)]
pub(super) struct Ring {
    /// Whose turn it is.
    pub(super) first: u32,
    pub(super) len: u32,
}

#[derive(Clone, Copy, Zeroable)]
struct Link {
    previous: u32,
    next: u32,
}

/// The links of items from 1 to a capacity, each of which is in at most one ring.
pub(super) struct Links(Table<Link>);

impl Links {
    pub(super) fn new(capacity: usize) -> Result<Self, Error> {
        Table::new(capacity + 1).map(Self)
    }

    /// Its turn comes last.
    pub(super) fn push(&mut self, ring: &mut Ring, item: u32) {
        if ring.len == 0 {
            (ring.first, self.0[item as usize].previous) = (item, item);
        }
        let previous = std::mem::replace(&mut self.0[ring.first as usize].previous, item);
        self.0[item as usize] = Link { previous, next: ring.first };
        self.0[previous as usize].next = item;
        ring.len += 1;
    }

    pub(super) fn remove(&mut self, ring: &mut Ring, item: u32) {
        let Link { previous, next } = self.0[item as usize];
        (self.0[previous as usize].next, self.0[next as usize].previous) = (next, previous);
        ring.len -= 1;
        if ring.first == item {
            ring.first = next;
        }
    }

    pub(super) fn rotate(&self, ring: &mut Ring) {
        ring.first = self.0[ring.first as usize].next;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn turns_come_as_in_a_queue(steps in prop::collection::vec(0..8_u32, 0..100)) {
            let (mut links, mut ring, mut model) = (Links::new(7).unwrap(), Ring::default(), VecDeque::new());
            for item in steps {
                if item == 0 {
                    links.rotate(&mut ring);
                    model.rotate_left(model.len().min(1));
                } else if let Some(place) = model.iter().position(|&each| each == item) {
                    links.remove(&mut ring, item);
                    model.remove(place);
                } else {
                    links.push(&mut ring, item);
                    model.push_back(item);
                }
                prop_assert_eq!((ring.len > 0).then_some(&ring.first), model.front());
                prop_assert_eq!(ring.len as usize, model.len());
            }
        }
    }
}
