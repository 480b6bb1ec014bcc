//! A queue in which clients take turns, however much each has waiting.

use std::collections::VecDeque;

use hashbrown::HashMap;
use ratewall_limits::Address;

use super::heap::uncounted;

/// A turn lasts until the client has nothing left, or its items have cost `QUANTUM`.
pub(crate) struct RoundRobin<T, const QUANTUM: usize> {
    queues: HashMap<Address, VecDeque<T>>,
    /// The first has the turn. Only its queue can be empty.
    order: VecDeque<Address>,
    spent: usize,
    len: usize,
}

impl<T, const QUANTUM: usize> Default for RoundRobin<T, QUANTUM> {
    fn default() -> Self {
        Self { queues: HashMap::new(), order: VecDeque::new(), spent: 0, len: 0 }
    }
}

impl<T, const QUANTUM: usize> RoundRobin<T, QUANTUM> {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn push(&mut self, client: Address, item: T) {
        self.len += 1;
        uncounted(|| {
            let join = || {
                self.order.push_back(client);
                VecDeque::new()
            };
            self.queues.entry(client).or_insert_with(join).push_back(item);
        });
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        loop {
            let client = *self.order.front()?;
            let queue = self.queues.get_mut(&client)?;
            if queue.is_empty() {
                self.queues.remove(&client);
                self.order.pop_front();
            } else if self.spent >= QUANTUM {
                self.order.rotate_left(1);
            } else {
                return queue.pop_front();
            }
            self.spent = 0;
        }
    }

    /// What the item that was popped last has cost.
    pub(crate) fn spend(&mut self, cost: usize) {
        self.spent += cost;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_turn_holds_many_cheap_items_or_one_costly_one() {
        let mut turns = RoundRobin::<char, 3>::default();
        "AAAAbbbbbc".chars().for_each(|item| turns.push(Address(item as u128), item));
        let next = || turns.pop().inspect(|item| turns.spend(if item.is_uppercase() { 5 } else { 1 }));
        assert_eq!(std::iter::from_fn(next).collect::<String>(), "AbbbcAbbAA");
    }
}
