//! The heaviest clients in bounded memory: Space-Saving, in a form that merges.

use hashbrown::HashMap;
use ratewall_base::Address;

/// Trimming waits for this many times the clients that it keeps, which spreads its cost.
const SLACK: usize = 4;

#[derive(Clone, Copy, Default)]
pub(super) struct Figures {
    pub(super) admitted: f64,
    pub(super) blocked: f64,
    /// Of their sum, due to sampling.
    pub(super) variance: f64,
    /// The most that the client can have had while it was not kept.
    pub(super) missed: f64,
}

impl Figures {
    pub(super) fn total(&self) -> f64 {
        self.admitted + self.blocked
    }

    fn at_most(&self) -> f64 {
        self.total() + self.missed
    }
}

#[derive(Clone)]
pub(super) struct Summary {
    pub(super) clients: HashMap<Address, Figures>,
    /// No client that is not kept has more. It stays within the whole weight over `keep`.
    pub(super) floor: f64,
    /// Weight whose client is not known.
    pub(super) lost: f64,
    keep: usize,
}

impl Summary {
    pub(super) fn new(keep: usize) -> Self {
        Self { clients: HashMap::new(), floor: 0.0, lost: 0.0, keep }
    }

    /// Leaves an empty one in its place.
    pub(super) fn take(&mut self) -> Self {
        std::mem::replace(self, Self::new(self.keep)).trimmed()
    }

    pub(super) fn trimmed(mut self) -> Self {
        self.trim_beyond(self.keep);
        self.clients.shrink_to_fit();
        self
    }

    pub(super) fn add(&mut self, client: Address, figures: &Figures) {
        self.add_untrimmed(client, figures);
        self.trim_beyond(SLACK * self.keep);
    }

    fn add_untrimmed(&mut self, client: Address, more: &Figures) {
        let figures = self.clients.entry(client).or_insert(Figures { missed: self.floor, ..Figures::default() });
        figures.admitted += more.admitted;
        figures.blocked += more.blocked;
        figures.variance += more.variance;
        figures.missed += more.missed;
    }

    /// Each client gets the sum of its figures in both.
    pub(super) fn add_all(&mut self, other: &Self) {
        if other.floor > 0.0 {
            let absent = self.clients.iter_mut().filter(|(client, _)| !other.clients.contains_key(*client));
            absent.for_each(|(_, figures)| figures.missed += other.floor);
        }
        other.clients.iter().for_each(|(&client, figures)| self.add_untrimmed(client, figures));
        self.floor += other.floor;
        self.lost += other.lost;
        self.trim_beyond(SLACK * self.keep);
    }

    /// Each client gets the greater of its figures in the two.
    pub(super) fn keep_peaks(&mut self, other: &Self) {
        for (&client, figures) in &other.clients {
            let peak = self.clients.entry(client).or_default();
            if figures.total() > peak.total() {
                *peak = *figures;
            }
        }
        self.floor = self.floor.max(other.floor);
        self.lost = self.lost.max(other.lost);
        self.trim_beyond(SLACK * self.keep);
    }

    fn trim_beyond(&mut self, most: usize) {
        if self.clients.len() > most {
            let mut all: Vec<_> = self.clients.drain().collect();
            let (kept, (_, next), _) =
                all.select_nth_unstable_by(self.keep, |(_, a), (_, b)| b.at_most().total_cmp(&a.at_most()));
            self.floor = self.floor.max(next.at_most());
            self.clients.extend(kept.iter().copied());
        }
    }

    /// Heaviest first, and by address among equals.
    pub(super) fn heaviest(&self, count: usize) -> Vec<(Address, Figures)> {
        let mut all: Vec<_> = self.clients.iter().map(|(&client, &figures)| (client, figures)).collect();
        all.sort_unstable_by(|(a, of_a), (b, of_b)| of_b.total().total_cmp(&of_a.total()).then(a.0.cmp(&b.0)));
        all.truncate(count);
        all
    }
}
