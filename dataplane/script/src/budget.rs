//! What one run may use: instructions, processor time and memory.

use std::time::{Duration, Instant};

use mlua::{Error, HookTriggers, Lua, Result, VmState};

use crate::failure::CHUNK;

const MAX_INSTRUCTIONS: u32 = 100_000;
/// One instruction can compare or copy a whole string, so counting them does not bound the time.
const MAX_TIME: Duration = Duration::from_millis(SLOWDOWN as u64);
/// Lua is built without optimisation in a debug build, and the same scripts must fit there.
const SLOWDOWN: u32 = if cfg!(debug_assertions) { 20 } else { 1 };
/// Every run can have this much. The state is allowed as much again for the garbage of earlier runs.
pub(crate) const RUN_MEMORY: usize = 1 << 20;

const INSTRUCTION_TIME: Duration = Duration::from_nanos(5);
const INSTRUCTIONS_PER_CHECK: u32 = 25;
/// Reading the thread's clock is a system call, so only a run that has lasted this long pays for it.
const UNTIMED: Duration = Duration::from_micros(200);

struct Used {
    instructions: u32,
    started: Instant,
    /// The thread's clock at its first reading, and the time that is put down to the run before that.
    timed: Option<(Duration, Duration)>,
}

impl Used {
    fn new() -> Self {
        Self { instructions: 0, started: Instant::now(), timed: None }
    }

    /// A worker that was descheduled has not overrun, so the wall clock never counts for more than half the budget.
    fn time(&mut self) -> Duration {
        let elapsed = self.started.elapsed();
        if elapsed < UNTIMED {
            return elapsed;
        }
        let now = thread_time();
        let (from, before) = *self.timed.get_or_insert((now, elapsed.min(MAX_TIME / 2)));
        before + now.saturating_sub(from)
    }

    /// Names the budget that has run out.
    fn add(&mut self, instructions: u32) -> Option<String> {
        self.instructions += instructions;
        if self.instructions > MAX_INSTRUCTIONS {
            return Some(format!("{MAX_INSTRUCTIONS} instructions"));
        }
        (self.time() > MAX_TIME).then(|| format!("{} ms of processor time", MAX_TIME.as_millis()))
    }
}

/// Scripts have no way to catch an error, so the hook's ends the run.
pub(crate) fn enforce(lua: &Lua) -> Result<()> {
    lua.set_app_data(Used::new());
    lua.set_global_hook(HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_CHECK), |lua, _| {
        charge(lua, INSTRUCTIONS_PER_CHECK).map(|()| VmState::Continue)
    })
}

/// Counts `instructions`, and checks the time. Functions whose work grows with the request call it too.
pub(crate) fn charge(lua: &Lua, instructions: u32) -> Result<()> {
    let Some(budget) = lua.app_data_mut::<Used>().and_then(|mut used| used.add(instructions)) else { return Ok(()) };
    let place = script_line(lua).map(|line| format!("{CHUNK}:{line}: ")).unwrap_or_default();
    Err(Error::runtime(format!("{place}over the budget of {budget}")))
}

pub(crate) fn renew(lua: &Lua) {
    if let Some(mut used) = lua.app_data_mut::<Used>() {
        *used = Used::new();
    }
}

/// The time since [`renew`], as a release build would have taken it. Its instructions count for no less on a fast machine.
pub(crate) fn time_used(lua: &Lua) -> Duration {
    let Some(mut used) = lua.app_data_mut::<Used>() else { return Duration::ZERO };
    (used.time() / SLOWDOWN).max(INSTRUCTION_TIME * used.instructions)
}

/// The script may be inside a function of the prelude.
fn script_line(lua: &Lua) -> Option<usize> {
    let line = |level| {
        lua.inspect_stack(level, |frame| {
            frame.current_line().filter(|_| frame.source().short_src.as_deref() == Some(CHUNK))
        })
    };
    (0..).map_while(line).flatten().next()
}

#[allow(unsafe_code)]
fn thread_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call writes only to `time`, which outlives it.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &raw mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

pub(crate) struct Memory {
    /// The libraries and the compiled scripts.
    at_rest: usize,
}

impl Memory {
    pub(crate) fn limit(lua: &Lua) -> Result<Self> {
        lua.gc_collect()?;
        let at_rest = lua.used_memory();
        lua.set_memory_limit(at_rest + 2 * RUN_MEMORY)?;
        Ok(Self { at_rest })
    }

    /// Makes room for the next run. Lua collects when it runs out, but not for its string buffers.
    pub(crate) fn reclaim(&self, lua: &Lua) {
        // What has a finalizer, as errors and buffers do, is only freed by a second collection.
        for _ in 0..2 {
            if lua.used_memory() <= self.at_rest + RUN_MEMORY || lua.gc_collect().is_err() {
                return;
            }
        }
    }
}
