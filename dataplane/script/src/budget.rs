//! What one run may use: instructions, processor time and memory.

use std::time::{Duration, Instant};

use mlua::{Error, HookTriggers, Lua, Result, VmState};

use crate::failure::CHUNK;

const MAX_INSTRUCTIONS: u32 = 100_000;
/// One instruction can compare or copy a whole string, so counting them does not bound the time.
const MAX_TIME: Duration = Duration::from_millis(10);
/// Every run can have this much. The state is allowed as much again for the garbage of earlier runs.
pub(crate) const RUN_MEMORY: usize = 1 << 20;

const INSTRUCTIONS_PER_CHECK: u32 = 25;
/// Reading the thread's clock is a system call, so only a run that has lasted this long pays for it.
const UNTIMED: Duration = Duration::from_micros(200);

#[derive(Default)]
struct Used {
    instructions: u32,
    first_check: Option<Instant>,
    /// By the thread's clock: a worker that was descheduled has not overrun.
    timed_from: Option<Duration>,
}

impl Used {
    /// Names the budget that has run out.
    fn check(&mut self) -> Option<String> {
        self.instructions += INSTRUCTIONS_PER_CHECK;
        if self.instructions > MAX_INSTRUCTIONS {
            return Some(format!("{MAX_INSTRUCTIONS} instructions"));
        }
        let now = Instant::now();
        if now - *self.first_check.get_or_insert(now) < UNTIMED {
            return None;
        }
        let now = thread_time();
        let taken = UNTIMED + now.saturating_sub(*self.timed_from.get_or_insert(now));
        (taken > MAX_TIME).then(|| format!("{} ms of processor time", MAX_TIME.as_millis()))
    }
}

/// Scripts have no way to catch an error, so the hook's ends the run.
pub(crate) fn enforce(lua: &Lua) -> Result<()> {
    lua.set_app_data(Used::default());
    lua.set_global_hook(HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_CHECK), |lua, _| {
        let Some(budget) = lua.app_data_mut::<Used>().and_then(|mut used| used.check()) else {
            return Ok(VmState::Continue);
        };
        let place = script_line(lua).map(|line| format!("{CHUNK}:{line}: ")).unwrap_or_default();
        Err(Error::runtime(format!("{place}over the budget of {budget}")))
    })
}

pub(crate) fn renew(lua: &Lua) {
    if let Some(mut used) = lua.app_data_mut::<Used>() {
        *used = Used::default();
    }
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
